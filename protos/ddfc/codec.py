"""Engine types to messages and back. A message that cannot be decoded raises `InputError`."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddfc.v1 import control_pb2 as pb
from ddfc_engine import (
    L1,
    Adaptive,
    Cost,
    CostSum,
    Dynamics,
    Gradient,
    Graph,
    Huber,
    InputError,
    Paper,
    Policy,
    Quadratic,
    SoftLimit,
    Spec,
    UnknownDynamics,
)
from ddfc_engine.arrays import Floats
from ddfc_engine.costs import as_cost

FLOAT = np.dtype("<f8")
_HIGHEST_RANK = 4
_FAMILIES: dict[str, Any] = {
    "quadratic": Quadratic,
    "l1": L1,
    "huber": Huber,
    "soft_limit": SoftLimit,
    "gradient": Gradient,
}
_FAMILY_NAMES = {family: name for name, family in _FAMILIES.items()}
# A message's fields are the engine's, in lower case.
_ARRAYS = {kind: [field.name for field in fields(kind)] for kind in (*_FAMILIES.values(), Policy)}


def pack(array: ArrayLike) -> bytes:
    return np.asarray(array, FLOAT).tobytes()


def unpack(name: str, data: bytes, rows: int, columns: int) -> Floats:
    """Packed floats as a (rows, columns) array of its own."""
    if len(data) != 8 * rows * columns:
        raise InputError(
            name,
            f"expected shape {(rows, columns)}, which is {8 * rows * columns} bytes of float64, "
            f"got {len(data)} bytes",
        )
    return np.ndarray((rows, columns), FLOAT, bytearray(data))


def encode_array(array: ArrayLike | None) -> pb.Array | None:
    return None if array is None else pb.Array(shape=np.shape(array), data=pack(array))


def decode_array(name: str, message: pb.Array) -> Floats:
    if len(message.shape) > _HIGHEST_RANK:
        raise InputError(name, f"expected at most {_HIGHEST_RANK} axes, got {len(message.shape)}")
    shape, data = tuple(message.shape), message.data
    if 8 * math.prod(shape) != len(data):
        raise InputError(
            name, f"expected {8 * math.prod(shape)} bytes of float64 for shape {shape}, got {len(data)}"
        )
    # An empty array could declare any lengths on its other axes, at no cost to its sender.
    if not data:
        raise InputError(name, f"expected at least one number, got shape {shape}")
    return np.ndarray(shape, FLOAT, data)


def encode_cost(cost: Cost) -> pb.Cost:
    message = pb.Cost()
    for term in as_cost(cost).terms:
        if type(term) not in _FAMILY_NAMES:
            raise InputError("cost", f"a {type(term).__name__} is code, and only data can be sent")
        _write_arrays(term, getattr(message.terms.add(), _FAMILY_NAMES[type(term)]))
    return message


def decode_cost(message: pb.Cost) -> Cost:
    terms = []
    for term in message.terms:
        if (family := term.WhichOneof("family")) is None:
            raise InputError("cost", f"expected each term to be one of {', '.join(_FAMILIES)}")
        terms.append(_read_arrays(_FAMILIES[family], getattr(term, family)))
    return terms[0] if len(terms) == 1 else CostSum(terms)


def encode_policy(policy: Policy) -> pb.Policy:
    message = pb.Policy()
    _write_arrays(policy, message)
    return message


def decode_policy(message: pb.Policy) -> Policy:
    return _read_arrays(Policy, message)


def encode_spec(spec: Spec) -> pb.Spec:
    if not isinstance(spec, Spec):
        raise InputError("spec", f"expected a Spec, such as Spec(Dynamics(A, B)), got {type(spec).__name__}")
    P = spec.graph.P.tocoo()
    message = pb.Spec(
        graph=pb.Graph(agents=spec.m, rows=P.row.tolist(), columns=P.col.tolist(), weights=pack(P.data)),
        cost=encode_cost(spec.cost),
        gain=encode_array(spec.K),
        memory=spec.H,
        horizon=spec.horizon,
        lower=encode_array(spec.bounds[0]),
        upper=encode_array(spec.bounds[1]),
        x0=encode_array(spec.x0),
        u0=encode_array(spec.u0),
        guard=spec.guard,
        policy=encode_policy(spec.policy) if spec.policy else None,
    )
    model, learner = spec.dynamics, spec.learner
    if isinstance(model, Dynamics):
        message.dynamics.CopyFrom(pb.Dynamics(a=encode_array(model.A), b=encode_array(model.B), dt=model.dt))
    elif isinstance(model, UnknownDynamics):
        settings: dict[str, Any] = vars(model) | {"amplitude": encode_array(model.amplitude)}
        message.unknown_dynamics.CopyFrom(pb.UnknownDynamics(**settings))
    if isinstance(learner, Paper):
        message.paper.CopyFrom(
            pb.Paper(eta=learner.eta, kappa=learner.kappa, gamma=learner.gamma, m0=encode_array(learner.M0))
        )
    else:
        message.adaptive.SetInParent()
    return message


def decode_spec(message: pb.Spec) -> Spec:
    """Check the spec and fill in its defaults, which may take a Riccati solve."""
    return Spec(
        decode_model(message),
        graph=_decode_graph(message.graph) if message.HasField("graph") else None,
        cost=decode_cost(message.cost) if message.HasField("cost") else None,
        K=_array(message, "gain", "K"),
        learner=_decode_paper(message.paper) if message.HasField("paper") else Adaptive(),
        bounds=(_array(message, "lower", "bounds"), _array(message, "upper", "bounds")),
        x0=_array(message, "x0", "x0"),
        u0=_array(message, "u0", "u0"),
        policy=decode_policy(message.policy) if message.HasField("policy") else None,
        H=message.memory if message.HasField("memory") else None,
        **_given(message, "horizon", "guard"),
    )


def decode_model(spec: pb.Spec) -> Dynamics | UnknownDynamics:
    if spec.HasField("dynamics"):
        known = spec.dynamics
        return Dynamics(_array(known, "a", "A"), _array(known, "b", "B"), **_given(known, "dt"))
    if not spec.HasField("unknown_dynamics"):
        raise InputError("dynamics", "expected the spec to have dynamics or unknown_dynamics")
    unknown = spec.unknown_dynamics
    settings = _given(unknown, "collect", "exchange", "q")
    if unknown.HasField("amplitude"):
        settings["amplitude"] = decode_array("amplitude", unknown.amplitude)
    if unknown.estimator:
        settings["estimator"] = unknown.estimator
    return UnknownDynamics(seed=unknown.seed, **settings)


def _decode_paper(message: pb.Paper) -> Paper:
    return Paper(M0=_array(message, "m0", "M0"), **_given(message, "eta", "kappa", "gamma"))


def _decode_graph(message: pb.Graph) -> Graph:
    from scipy import sparse

    m, rows, columns = message.agents, np.array(message.rows, np.int64), np.array(message.columns, np.int64)
    if len(rows) != len(columns):
        raise InputError("graph", f"expected as many columns as rows, got {len(columns)} and {len(rows)}")
    if not message.weights:
        return Graph.from_edges(np.c_[rows, columns], m)
    weights = unpack("P", message.weights, 1, len(rows))[0]
    if (largest := max(rows.max(), columns.max())) >= m:
        raise InputError("graph", f"expected agents numbered below agents = {m}, got {largest}")
    if m > len(rows):
        raise InputError("P", f"expected a weight for each of {m} agents at least, got {len(rows)}")
    return Graph(sparse.coo_array((weights, (rows, columns)), shape=(m, m)))


def _given(message: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(message, name) for name in names if message.HasField(name)}


def _array(message: Any, field: str, argument: str) -> Any:
    return decode_array(argument, getattr(message, field)) if message.HasField(field) else None


def _write_arrays(source: Any, message: Any) -> None:
    message.SetInParent()
    for name in _ARRAYS[type(source)]:
        if (array := getattr(source, name)) is not None:
            field = getattr(message, name.lower())
            field.shape.extend(array.shape)
            field.data = pack(array)


def _read_arrays(kind: Any, message: Any) -> Any:
    return kind(**{name: _array(message, name.lower(), name) for name in _ARRAYS[kind]})
