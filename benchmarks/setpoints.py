"""What a set-point change in the user's PID costs, by how ddfc is told of it.

python -m benchmarks.setpoints
"""

import numpy as np
from simple_pid import PID

from ddfc_engine import Network, Quadratic, Response, Spec

WAYS = ("x_ref", "error", "untold")


def run(way, load, authority=25):
    """The summed squared error, and the guard's trips. The heater is not quite the model."""
    random, pid = np.random.default_rng(0), PID(4, 0.03, 0, 50, None, starting_output=40)
    response = Response.closed_loop(([0.7], [140, 1]), pid, dt=2, delay=15)
    x0 = [0 if way == "error" else 50, 40]
    network = Network(Spec(response, cost=Quadratic([1, 1e-4], 0), x0=x0, authority=authority))
    y, powers, cost = 50.0, [40.0] * 8, 0.0
    for t in range(6000):
        if t % 500 == 499:
            pid.setpoint = 50 + random.uniform(-5, 5)
        reading, x_ref = y + random.normal(0, 0.02), [pid.setpoint, 40] if way == "x_ref" else None
        trim = network.step([reading - pid.setpoint * (way == "error"), powers[-1]], x_ref=x_ref).item()
        powers.append(pid(reading, 2) + trim)
        cost += (y - pid.setpoint) ** 2
        swing = load * (15 * np.sin(t / 25) + 8 * np.sin(t / 8.5))
        y += (16.4 + 0.84 * (powers[-9] + swing) - y) / 60
    return cost, network.guard_trips[0]


if __name__ == "__main__":
    for load in (1, 0):
        alone, _ = run("x_ref", load, authority=0)
        for way in WAYS:
            cost, trips = run(way, load)
            print(f"load {load}, {way}: {cost / alone:.2f} of the PID's alone, {trips} guard trips")
