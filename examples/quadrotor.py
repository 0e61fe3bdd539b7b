"""Hover rotorpy's quadrotor in gusts, on a model with no drag or motor lag and the wrong mass and inertia.

pip install rotorpy
ddfc-server &
python examples/quadrotor.py
"""

import argparse

import numpy as np
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from ddfc_client import blocking
from ddfc_engine import Dynamics, Quadratic, Spec

DT, ROUNDS, GRAVITY = 0.01, 2000, 9.81
MASS = 0.97 * quad_params["mass"]
INERTIA = 1.15 * np.array([quad_params[axis] for axis in ("Ixx", "Iyy", "Izz")])
HOVER = MASS * GRAVITY / 4  # newtons a rotor
# The state is position, velocity, attitude and body rates; the inputs are the four thrusts.
Q, R = np.repeat([100.0, 4, 1, 0.1], 3), 14 / HOVER**2


def hover_model():
    A, B = np.zeros((12, 12)), np.zeros((12, 4))
    A[:3, 3:6] = A[6:9, 9:] = np.eye(3)
    A[3, 7], A[4, 6] = GRAVITY, -GRAVITY
    B[[5, 9, 10, 11]] = Multirotor(quad_params).f_to_TM / np.r_[MASS, INERTIA][:, None]
    return Dynamics.continuous(A, B, DT)


def fly(control):
    """The summed cost of 20 s under u = control(x)."""
    one_step = {"method": "RK23", "first_step": DT, "rtol": 1.0, "atol": 1.0}
    craft = Multirotor(quad_params, control_abstraction="cmd_motor_thrusts", integrator_kwargs=one_step)
    state = {"x": np.zeros(3), "v": np.zeros(3), "q": np.array([0, 0, 0, 1.0]), "w": np.zeros(3)}
    state["rotor_speeds"], cost = np.full(4, np.sqrt(HOVER / craft.k_eta)), 0.0
    for t in range(ROUNDS):
        x = np.r_[state["x"], state["v"], Rotation.from_quat(state["q"]).as_rotvec(), state["w"]]
        u = control(x)
        cost += Q @ x**2 + R * np.sum((u - HOVER) ** 2)
        state["wind"] = [3, 2, 1] * np.sin(2 * np.pi * np.array([0.3, 0.5, 0.2]) * t * DT)
        state = craft.step(state, {"cmd_motor_thrusts": u}, DT)
    return cost


def main(target):
    spec = Spec(hover_model(), cost=Quadratic(Q, R), u0=HOVER, bounds=(0, 4.3 * HOVER))
    with blocking.connect(target) as client:
        session = client.create_session(spec)
        with session.attach() as loop:
            learned = fly(lambda x: loop.step(x).u[0])
        session.delete()
    alone = fly(spec.fallback)
    print(f"LQR alone {alone:.0f}, ddfc {learned:.0f}, ratio {learned / alone:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--target", default="127.0.0.1:50051")
    main(parser.parse_args().target)
