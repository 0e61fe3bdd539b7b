"""The tutorial's rig: the rolling mill of mill.toml under its own PI, simulated with nothing of ddfc.

python mill.py > mill.csv     # a log of two minutes under the PI alone
"""

import math
import random
from collections import deque

DT, KP, KI = 0.02, 0.2, 1.2
RIPPLE = {1.1: 10, 2.2: 10, 3.3: 8}  # µm at each frequency in Hz


class Mill:
    """15% stronger, 20% slower and 10 ms later than the model in mill.toml."""

    def __init__(self):
        self.time = self.thickness = self.reading = self.gap = self.integral = self.hardness = 0.0
        self.on_their_way, self.random = deque([0.0] * 13), random.Random(0)

    def read(self):
        """The thickness error, and the roll gap of the period before."""
        return self.reading, self.gap

    def write(self, trim):
        """Set the roll gap to the PI's output plus `trim`, and roll for one period."""
        step = -KI * self.reading * DT
        self.gap = min(max(-KP * self.reading + self.integral + step / 2 + trim, -60), 60)
        self.integral += step
        self.on_their_way.append(self.gap)
        self.hardness = 0.99 * self.hardness + self.random.gauss(0, 0.28)
        ripple = sum(size * math.sin(2 * math.pi * hertz * self.time) for hertz, size in RIPPLE.items())
        pressed = 1.15 * (self.on_their_way.popleft() + ripple + self.hardness)
        self.thickness += (1 - math.exp(-DT / 0.06)) * (pressed - self.thickness)
        self.reading, self.time = self.thickness + self.random.gauss(0, 0.3), self.time + DT


if __name__ == "__main__":
    mill = Mill()
    print("time_s,thickness,gap")
    for _ in range(6000):
        time, reading = mill.time, mill.reading
        mill.write(0)
        print(f"{time:.2f},{reading:.3f},{mill.gap:.3f}")
