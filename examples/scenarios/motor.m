% A motor that turns a load through a flexible shaft, in continuous time.
% States: the shaft's twist (rad), the motor's and the load's speed errors (rad/s).
% B is the motor's torque and E the load's (N m).
A = [    0     1    -1
      -800  -2.5   0.5
       200  0.125 -0.625 ];
B = [0; 50; 0];
E = [0; 0; -12.5];
