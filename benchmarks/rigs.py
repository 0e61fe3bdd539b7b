"""Does ddfc help, and do no harm, on nonlinear simulators with wrong models? Costs are over K alone's.

python -m benchmarks.rigs [--only tuned,held_out,shadow]
"""

import itertools

import numpy as np

from benchmarks import rig_suite
from benchmarks.rig_suite import Rig
from benchmarks.targets import at_most, finish, parser_for, show
from ddfc_engine import Adaptive, Network, Quadratic
from ddfc_engine.analysis.observer import RATES, DisturbanceObserver

NO_HARM = 1.05
HEATER_TARGETS = {"heater": 0.8, "heater, steps": 1.02, "heater, moving": 0.45}
QUADROTOR_TARGET = 0.45


def with_the_step(rig: Rig, method: str | None = None):
    network = Network(rig.spec(learner=Adaptive(method)))
    if not rig.reference:
        return lambda x, *_: network.step(x)[0]
    return lambda x, x_ref, u_ref: network.step(x, x_ref=x_ref, u_ref=u_ref)[0]


def in_the_cost(rig: Rig):
    network = Network(rig.spec())
    return lambda x, x_ref, u_ref: network.step(x, Quadratic(rig.Q, rig.R, x_ref, u_ref))[0]


def compare(name: str, rig: Rig, target: float) -> None:
    ratio = rig_suite.yardstick(rig)
    with np.errstate(all="ignore"):
        rival = min(ratio(DisturbanceObserver(rig.spec(), rate).step) for rate in RATES)
    at_most(name, target, ratio(with_the_step(rig)), f"disturbance observer {rival:.3g}")
    if rig.reference:
        at_most("    with the references in the cost", target, ratio(in_the_cost(rig)))
    at_most("    with the gradient method", NO_HARM, ratio(with_the_step(rig, "gradient")))


def tuned_on() -> None:
    for name, rig in rig_suite.tuned_on().items():
        compare(name, rig, HEATER_TARGETS.get(name, QUADROTOR_TARGET))


def held_out() -> None:
    for name, rig in rig_suite.held_out().items():
        compare(name, rig, NO_HARM)


def foretold_and_measured(rig: Rig) -> tuple[float, float]:
    """`saving` after half the run in shadow mode, and the true saving in the last 40%, with authority."""
    network, rounds, foretold = Network(rig.spec(authority=0)), itertools.count(), []

    def control(x, x_ref, u_ref):
        if next(rounds) == rig.rounds // 2:
            foretold.append(network.saving[0])
            network.set_authority(None)
        return network.step(x, x_ref=x_ref, u_ref=u_ref)[0]

    measured = 1 - rig_suite.yardstick(rig, since=0.6 * rig.rounds)(control)
    return foretold[0], measured


def shadow() -> None:
    errors = []
    for name, rig in (rig_suite.tuned_on() | rig_suite.held_out()).items():
        foretold, measured = foretold_and_measured(rig)
        show(f"{name}: saving foretold", foretold, f"measured {measured:.3g}")
        errors.append(abs(foretold - measured))
    show("shadow mode: median error", np.median(errors), f"worst {max(errors):.3g}")


PARTS = {"tuned": tuned_on, "held_out": held_out, "shadow": shadow}

if __name__ == "__main__":
    for part in parser_for(__doc__, PARTS).parse_args().only:
        part()
    finish()
