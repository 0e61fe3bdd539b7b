"""From a checked scenario file to everything that a run needs."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddfc_client.files import Model, Progress, Record, read_model
from ddfc_client.files.model import build_model
from ddfc_client.files.policy import read_policy
from ddfc_client.files.variables import Variables
from ddfc_client.scenario import schema
from ddfc_client.scenario.disturbances import DEFAULT_PERIOD, Disturbances, Setting, describe, read_records
from ddfc_client.scenario.plants import FmuPlants, LinearPlants, closed_loop, fit_fmu, open_fmu
from ddfc_client.scenario.terms import active_rounds, cost_schedule
from ddfc_client.scenario.validation import located, validate
from ddfc_engine import Adaptive, Cost, Dynamics, Graph, InputError, Paper, Spec, UnknownDynamics
from ddfc_engine.arrays import floats, vectors
from ddfc_engine.stability import is_stable

DEFAULT_ROUNDS = 5000
# A run is held in memory several times over: as played, and under each comparator.
_MOST_VALUES = 40_000_000
_DEFAULT_DISTURBANCE = [{"kind": "sine"}, {"kind": "noise", "amplitude": 0.05}]


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    spec: Spec
    plants: LinearPlants | FmuPlants
    rounds: int
    costs: dict[int, Cost]  # by the index of the round from which each is in force
    disturbances: Disturbances
    freeze_after: int | None
    states: list[str]
    inputs: list[str]
    facts: dict[str, str]  # what the report says of the set-up
    notes: list[str]  # what was assumed


def build_scenario(
    document: dict[str, Any], source: Path, written: bool = True, progress: Progress | None = None
) -> Scenario:
    """Check and resolve the scenario file `source`, or, if not `written`, what stands in for one."""
    notes = []
    if "disturbance" not in document and "fmu" not in document:
        document = document | {"disturbance": _DEFAULT_DISTURBANCE}
        notes.append(
            f"No disturbance was given, so a sine of {DEFAULT_PERIOD:g} rounds with 5% noise stands in. "
            "The saving depends on it: use a record of your own."
        )
    file = validate(document, str(source) if written else "the flags", source.parent)
    with located(str(source)) if written else nullcontext():
        return _resolve(file, source, notes, progress)


def _resolve(
    file: schema.ScenarioFile, source: Path, notes: list[str], progress: Progress | None
) -> Scenario:
    model = _model(file)
    n, p = model.B.shape
    records = read_records(file.disturbance, model.dt, progress)
    rounds = file.rounds or _natural_rounds(file, records)
    m = _agent_count(file.graph)
    if rounds * m * (n + p) > _MOST_VALUES:
        most = _MOST_VALUES // (m * (n + p))
        raise InputError(
            "rounds", f"{rounds:,} rounds of {m:,} agents are too many to record; {most:,} would fit"
        )
    with located("graph"):
        graph = _graph(file.graph, m)
    costs = cost_schedule(file.cost, model, graph.m, rounds)
    spec = _spec(file, model, graph, costs[0], rounds)
    with located("fmu" if file.fmu else "plant"):
        plants = _fmu_plants(file, file.fmu, model) if file.fmu else _linear_plants(file, model, spec)
    setting = Setting(spec, plants.dynamics, plants.E, rounds, file.seed)
    return Scenario(
        name=file.name or source.absolute().stem,
        description=file.description.strip(),
        spec=spec,
        plants=plants,
        rounds=rounds,
        costs=costs,
        disturbances=Disturbances(file.disturbance, records, setting),
        freeze_after=file.controller.freeze_after,
        states=_labels("states", file.model.states, file.fmu.states if file.fmu else [], "x", n),
        inputs=_labels("inputs", file.model.inputs, file.fmu.inputs if file.fmu else [], "u", p),
        facts=_facts(file, model, spec),
        notes=notes + _notes(file, model, records, rounds, plants.E.shape[1]),
    )


def _model(file: schema.ScenarioFile) -> Model:
    section = file.model
    if not file.fmu or section.given("file", "A", "B"):
        return _matrices("model", section, section.time, section.dt)
    if not section.dt:
        raise InputError("model.dt", "an FMU needs a sample period: pass --dt SECONDS, or set dt in [model]")
    model, misfit = fit_fmu(file.fmu, section.dt, section.u0)
    note = f"a linear model was fitted to the FMU; it misses {misfit:.1%} of the response to small probes"
    advice = ", so some states are probably missing from the list" if misfit > 0.01 else ""
    return replace(model, notes=(note + advice,))


def _matrices(table: str, section: schema.Matrices, time: str | None, dt: float | None) -> Model:
    continuous = None if time is None else time == "continuous"
    inline: Variables = section.given("A", "B", "E")
    if section.file and not inline:
        return read_model(section.file, continuous=continuous, dt=dt, names=section.names)
    if section.file or not {"A", "B"} <= inline.keys():
        raise InputError(table, "expected either file, or the matrices A and B")
    return build_model(table, inline, continuous, dt, {role: role for role in inline})


def _natural_rounds(file: schema.ScenarioFile, records: dict[int, Record]) -> int:
    terms = [(file.disturbance[number - 1], record) for number, record in records.items()]
    return max(
        2, min((term.start - 1 + len(record.values) for term, record in terms), default=DEFAULT_ROUNDS)
    )


def _agent_count(section: schema.GraphSection) -> int:
    if len(section.given("kind", "edges", "P")) > 1:
        raise InputError("graph", "expected only one of kind, edges and P")
    if section.P is not None:
        return len(np.atleast_2d(section.P))
    if section.edges is not None:
        return section.agents or int(floats("graph.edges", section.edges).max(initial=0)) + 1
    if section.kind and not section.agents:
        raise InputError("graph", f"a {section.kind} needs the number of agents")
    return section.agents or 1


def _graph(section: schema.GraphSection, m: int) -> Graph:
    if section.rows and section.kind != "grid":
        raise InputError("rows", 'goes with kind = "grid"')
    if section.P is not None:
        if section.agents not in (None, m):
            raise InputError("agents", f"P is for {m} agents, not {section.agents}")
        return Graph(section.P)
    if section.edges is not None:
        return Graph.from_edges(np.atleast_2d(section.edges), m)
    if section.kind != "grid":
        return getattr(Graph, section.kind or "ring")(m)
    rows = section.rows or max(k for k in range(1, math.isqrt(m) + 1) if m % k == 0)
    if m % rows:
        raise InputError("rows", f"{m} agents do not fill {rows} rows")
    return Graph.grid(rows, m // rows)


def _spec(file: schema.ScenarioFile, model: Model, graph: Graph, cost: Cost, rounds: int) -> Spec:
    controller, learner = file.controller, file.learner
    dynamics: Dynamics | UnknownDynamics = Dynamics(model.A, model.B, model.dt)
    # The gain is resolved on the model even when the agents will not be told the model.
    K = Spec(dynamics, graph, cost, model.K if controller.K is None else controller.K).K
    if file.identification:
        dynamics = UnknownDynamics(**file.identification.model_dump(exclude_none=True), seed=file.seed)
    return Spec(
        dynamics,
        graph,
        cost,
        K,
        controller.H,
        Paper(**learner.given("eta", "kappa", "gamma", "M0")) if learner.kind == "paper" else Adaptive(),
        horizon=controller.horizon or rounds,
        bounds=(file.bounds.lower, file.bounds.upper),
        x0=file.model.x0,
        u0=file.model.u0,
        guard=controller.guard,
        policy=read_policy(controller.policy) if controller.policy else None,
    )


def _linear_plants(file: schema.ScenarioFile, model: Model, spec: Spec) -> LinearPlants:
    section, true = file.plant, model
    if section.given("file", "A", "B", "E"):
        true = _matrices("matrices", section, section.time or file.model.time, model.dt)
    if true.B.shape != model.B.shape:
        raise InputError("B", f"expected the model's shape {model.B.shape}, found {true.B.shape}")
    gain = floats("input_gain", 1.0 if section.input_gain is None else section.input_gain)
    dynamics = Dynamics(true.A, true.B * vectors("input_gain", gain, spec.p, 1), model.dt)
    if not is_stable(closed_loop(dynamics, spec.K, section.delay)):
        raise InputError(
            "K", "does not stabilize this plant, and ddfc needs one that does; use a gentler gain"
        )
    start = (
        spec.x0 if section.start is None else vectors("start", floats("start", section.start), spec.n, spec.m)
    )
    return LinearPlants(dynamics, true.E, start, section.delay)


def _fmu_plants(file: schema.ScenarioFile, section: schema.FmuSection, model: Model) -> FmuPlants:
    if file.plant.model_fields_set:
        raise InputError("[plant]", "the FMU is the plant; change it through its parameters")
    if not model.dt:
        raise InputError("dt", "an FMU needs a sample period: pass --dt SECONDS, or set dt in [model]")
    n, p = model.B.shape
    with open_fmu(section, model.dt) as fmu:
        if (fmu.n, fmu.p) != (n, p):
            raise InputError(
                "states", f"the model has {n} states and {p} inputs, the FMU {fmu.n} and {fmu.p}"
            )
        channels = fmu.channels
    E = model.B
    if channels:  # only the adversary aims by it
        E = fit_fmu(section, model.dt, file.model.u0)[0].E if file.model.given("file", "A") else model.E
    return FmuPlants(Dynamics(model.A, model.B, model.dt), E, section)


def _labels(key: str, given: list[str] | None, others: list[str], letter: str, count: int) -> list[str]:
    if given is not None and (len(given) != count or len(set(given)) != count):
        raise InputError(f"model.{key}", f"expected {count} different names, found {given}")
    return given or (others if len(others) == count else [f"{letter}{i + 1}" for i in range(count)])


def _facts(file: schema.ScenarioFile, model: Model, spec: Spec) -> dict[str, str]:
    told = "identified by the agents" if file.identification else "known to the agents"
    differs = [
        key.replace("_", " ") for key in sorted(file.plant.model_fields_set - {"start", "time", "names"})
    ]
    plant = f"differs from the model in: {', '.join(differs)}" if differs else "the model itself"
    lqr = (
        "given" if file.controller.K is not None else "from the model file" if model.K is not None else "LQR"
    )
    graph = file.graph.kind or ("custom graph" if file.graph.given("edges", "P") else "ring")
    bounds = ", ".join(f"[{low:g}, {high:g}]" for low, high in zip(*spec.bounds, strict=True))
    return {
        "Model": f"n = {spec.n}, p = {spec.p}{f', dt = {model.dt:g} s' if model.dt else ''}; {told}",
        "Plant": f"the FMU {file.fmu.file.name}" if file.fmu else plant,
        "Agents": "1" if spec.m == 1 else f"{spec.m} ({graph}, β = {spec.graph.beta:.3f})",
        "Gain K": lqr,
        "Learner": f"{file.learner.kind}, H = {spec.H}, guard {'on' if spec.guard else 'off'}",
        "Cost": ", ".join(dict.fromkeys(term.kind.replace("_", " ") for term in file.cost)) or "quadratic",
        "Bounds": bounds if np.isfinite(spec.bounds).any() else "none",
        "Disturbance": "; ".join(map(describe, file.disturbance)) or "none added",
        "Seed": str(file.seed),
    }


def _notes(
    file: schema.ScenarioFile, model: Model, records: dict[int, Record], rounds: int, channels: int
) -> list[str]:
    notes = [f"Model: {note}." for note in model.notes]
    if model.K is not None and file.controller.K is None:
        notes.append("The model file's K is the gain, as u = -Kx.")
    for number, record in records.items():
        told = [*record.notes, f"the channels are fed from {', '.join(record.names[:channels])}"]
        if record.period and model.dt and not math.isclose(record.period, model.dt, rel_tol=0.05):
            told.append(
                f"its times step by {record.period:g}, but each row is played for {model.dt:g} s "
                "(--resample, or resample = true, keeps to its times)"
            )
        if len(record.values) < len(active_rounds(file.disturbance[number - 1], rounds)):
            told.append(f"its {len(record.values):,} samples are repeated")
        notes.append(f"Disturbance {number}: {'; '.join(told)}.")
    for table, terms in (("Cost", file.cost), ("Disturbance", file.disturbance)):
        late = [number for number, term in enumerate(terms, 1) if term.start > rounds]
        notes += [f"{table} {number} starts after the last round." for number in late]
    return notes
