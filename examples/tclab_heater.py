"""TCLab's simulator under its own PI, with a trim from a server. Only the one sensor is read.

Heater 1 holds T1 at 50 degrees while heater 2, next to it, swings. The model is a rough step response.

pip install tclab simple-pid
python examples/tclab_heater.py [--target HOST:PORT]
"""

import argparse
import random
from contextlib import ExitStack

import numpy as np
from simple_pid import PID
from tclab import TCLabModel

import ddfc_client
from ddfc_engine import Quadratic, Response, Spec

DT, ROUNDS, SETPOINT, POWER = 10.0, 1440, 50.0, 44.0


def controller():
    return PID(8, 0.05, 0, SETPOINT, sample_time=None, output_limits=(0, 100), starting_output=POWER)


def squared_errors(trim):
    """Four hours, after one to warm up. `trim` gets the reading and the power of the round before."""
    random.seed(0)  # the simulator's sensor noise
    lab, pid, power, errors = TCLabModel(synced=False), controller(), POWER, []
    lab.tlast = 0.0
    lab.Q1(power), lab.Q2(50), lab.update(3600)
    for t in DT * np.arange(1, ROUNDS + 1):
        reading = lab.T1
        power = lab.Q1(pid(reading, DT) + trim([reading, power]))
        lab.Q2(50 + 50 * np.sin(2 * np.pi * t / 600))
        lab.update(3600 + t)
        errors.append((reading - SETPOINT) ** 2)
    return np.array(errors)


def main(target):
    response = Response.closed_loop(([0.65], [160, 1]), controller(), dt=DT, delay=15)
    spec = Spec(response, cost=Quadratic([1, 1e-4], 0), x0=[SETPOINT, POWER], authority=20)
    with ExitStack() as stack:
        target = target or stack.enter_context(ddfc_client.local_server()).address
        session = stack.enter_context(ddfc_client.blocking.connect(target)).create_session(spec)
        stack.callback(session.delete)
        loop = stack.enter_context(session.attach())
        trimmed = squared_errors(lambda z: loop.step(z).u.item())
    alone = squared_errors(lambda z: 0.0)
    print(f"RMS error {alone.mean() ** 0.5:.2f} with the PI alone, {trimmed.mean() ** 0.5:.2f} with the trim")
    print(f"squared error, learning included: ratio {trimmed.sum() / alone.sum():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", help="a running server; default: start one")
    main(parser.parse_args().target)
