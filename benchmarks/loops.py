"""Does a trim beside a PI or PID controller help, from outputs alone? Costs are over the controller's.

python -m benchmarks.loops --data ../shared [--only rough,drives,unknown,faults] [--seed N]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import loops_suite as suite
from benchmarks.control import WORTH_SAVING, worst
from benchmarks.loops_suite import Loop
from benchmarks.targets import at_least, at_most, finish, parser_for, show
from ddfc_engine import Network, Phase, Quadratic, Spec, UnknownResponse


def all_runs(loops: list[Loop], seed: int) -> Iterator[tuple[str, Loop, np.ndarray]]:
    return ((f"{loop.name}, {name}", loop, z) for loop in loops for name, z in suite.runs(loop, seed))


def trimmed(loop: Loop, nature: np.ndarray, model=None, gain: float = 1.0) -> tuple[np.ndarray, Network]:
    """z under the trim, which reaches the plant `gain` times as strongly as the model says."""
    network = Network(Spec(model or loop.modelled(), cost=Quadratic(suite.weights(loop, nature), 0)))
    return suite.play(loop, nature, lambda z: gain * network.step(z[None])[0]), network


def ratio(loop: Loop, nature: np.ndarray, z: np.ndarray, start: int = 0) -> float:
    return suite.ratio(z[start:], nature[start:], suite.weights(loop, nature))


def rough_models(_: Path, seed: int) -> None:
    ratios, captured = {}, []
    for name, loop, nature in all_runs(suite.processes() + suite.multivariable(), seed):
        ratios[name] = ratio(loop, nature, trimmed(loop, nature)[0])
        if (best := suite.best(loop, nature, suite.weights(loop, nature))) < WORTH_SAVING:
            captured.append((1 - ratios[name]) / (1 - best))
    at_most("rough models: median ratio", 0.12, np.median(list(ratios.values())))
    at_most("    worst", 1.05, *worst(ratios))
    at_least("    captured, median", 0.9, np.median(captured), f"{len(captured)} runs")
    at_least("    captured, 10th percentile", 0.7, np.percentile(captured, 10))


def disk_drives(data: Path, seed: int) -> None:
    ratios, errors = {}, []
    for loop in suite.drives():
        nature = suite.drive_run(loop, data, seed=seed)
        z, _ = trimmed(loop, nature)
        ratios[loop.name] = ratio(loop, nature, z)
        errors.append([suite.position_error(z), suite.position_error(nature)])
    at_most("disk drives: mean ratio", 0.72, np.mean(list(ratios.values())))
    at_most("    worst", 0.78, *worst(ratios))
    for measure, (ours, pid) in zip(
        ("non-repeatable 3 sigma", "repeatable peak to peak"), np.mean(errors, axis=0).T, strict=True
    ):
        show(f"    {measure}, mean % of a track", ours, f"the PID alone {pid:.3g}")


def no_model(_: Path, seed: int) -> None:
    ratios, holding = {}, 0
    for name, loop, nature in all_runs(suite.processes() + suite.multivariable(), seed):
        p = loop.plant[1].shape[1]
        amplitude = 3 * np.sqrt((nature[:, -p:] ** 2).mean(axis=0))
        unknown = UnknownResponse(
            measurements=nature.shape[1], inputs=p, amplitude=amplitude, collect=1500, seed=seed
        )
        z, network = trimmed(loop, nature, unknown)
        ratios[name] = ratio(loop, nature, z, start=2 * len(z) // 3)
        holding += network.phase[0] == Phase.HOLDING
    at_most("no model, the last third: median ratio", 0.25, np.median(list(ratios.values())))
    at_most("    worst", 1.05, *worst(ratios))
    show("    runs whose fit was refused", holding)


def faults(_: Path, seed: int) -> None:
    for label, gain in (("the trim wired backwards", -1), ("the trim 4 times too strong", 4)):
        ratios = {
            name: ratio(loop, nature, trimmed(loop, nature, gain=gain)[0])
            for name, loop, nature in all_runs(suite.processes()[::3], seed)
        }
        show(f"{label}: median ratio", np.median(list(ratios.values())))
        show("    worst", *worst(ratios))


PARTS = {"rough": rough_models, "drives": disk_drives, "unknown": no_model, "faults": faults}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--data", type=Path, required=True, help="the folder with loops/runout.txt")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for part in arguments.only:
        part(arguments.data, arguments.seed)
    finish()
