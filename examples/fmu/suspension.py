"""A mass on a stiffening spring, shaken by its own unbalanced motor: the source of the example's FMU.

It stands in for a model exported from Simulink or a Modelica tool. Build it with
`pythonfmu build -f suspension.py`.
"""

import math

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Real

SUBSTEPS = 20


class Suspension(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.position = self.velocity = self.force = self.load = 0.0
        self.stiffness, self.damping, self.hardening = 4.0, 0.4, 1.0
        self.unbalance, self.motor_speed = 1.0, 3.0
        for name in ("force", "load"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("position", "velocity"):
            self.register_variable(Real(name, causality=Fmi2Causality.output, initial=Fmi2Initial.exact))
        for name in ("stiffness", "damping", "hardening", "unbalance", "motor_speed"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
            )

    def do_step(self, current_time, step_size):
        h = step_size / SUBSTEPS
        for i in range(SUBSTEPS):
            self.position += h / 2 * self.velocity
            shake = self.unbalance * math.sin(self.motor_speed * (current_time + (i + 0.5) * h))
            spring = self.stiffness * self.position + self.hardening * self.position**3
            self.velocity += h * (self.force + self.load + shake - spring - self.damping * self.velocity)
            self.position += h / 2 * self.velocity
        return True
