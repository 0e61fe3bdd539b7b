"""ddfc beside an unchanged simple_pid.PID, on a simulated heater under a swinging load.

pip install simple-pid
python examples/beside_a_pid.py
"""

import math

from simple_pid import PID

from ddfc_engine import Network, Quadratic, Response, Spec

DT = 2.0


class Heater:
    """20% stronger, 15% quicker and a second later than the model below."""

    def __init__(self):
        self.temperature, self.time, self.powers = 50.0, 0.0, [40.0] * 8

    def heat(self, power):
        self.powers.append(power)
        load = 15 * math.sin(self.time / 50) + 8 * math.sin(self.time / 17)
        self.temperature += DT / 120 * (16.4 + 0.84 * (self.powers.pop(0) + load) - self.temperature)
        self.time += DT


def rms_error(authority):
    heater, power, errors = Heater(), 40.0, []
    pid = PID(4, 0.03, 0, setpoint=50, sample_time=None, starting_output=power)
    response = Response.closed_loop(([0.7], [140, 1]), pid, dt=DT, delay=15)
    ddfc = Network(Spec(response, cost=Quadratic([1, 1e-4], 0), x0=[50, 40], authority=authority))
    for _ in range(3000):
        trim = ddfc.step([heater.temperature, power]).item()
        power = pid(heater.temperature, DT) + trim
        heater.heat(power)
        errors.append(heater.temperature - pid.setpoint)
    return math.hypot(*errors) / math.sqrt(len(errors))


alone, trimmed = rms_error(authority=0), rms_error(authority=25)
print(f"RMS error {alone:.2f} with the PID alone, {trimmed:.2f} with the trim: ratio {trimmed / alone:.2f}")
