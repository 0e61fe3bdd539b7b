"""Write heater.csv: a synthetic hour of a heater under its PI, a swinging load and a set-point change."""

from pathlib import Path

import numpy as np
from simple_pid import PID

DT, LATE = 2.0, 8  # the heater is 10% stronger than heater.json says, and 1 s later
random, pid = np.random.default_rng(0), PID(4, 0.03, 0, 49, None, (0, 100), starting_output=40)
temperature, powers, rows = 49.0, [40.0] * LATE, ["time_s,temperature,setpoint,power"]
for t in DT * np.arange(1800):
    pid.setpoint, reading = 49 if t < 2000 else 51, round(temperature + random.normal(0, 0.02), 2)
    powers.append(round(pid(reading, DT), 2))
    rows.append(f"{t:g},{reading:g},{pid.setpoint},{powers[-1]:g}")
    load = 15 * np.sin(2 * np.pi * t / 300) + 8 * np.sin(2 * np.pi * t / 110)
    temperature += (1 - np.exp(-DT / 140)) * (18.2 + 0.77 * (powers[-1 - LATE] + load) - temperature)
Path(__file__).with_name("heater.csv").write_text("\n".join(rows) + "\n")
