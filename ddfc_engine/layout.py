"""Where everything lives in the flat rows that the kernel works on.

An agent's whole state is one row of floats, one of integers and its last two messages, so any subset
of agents is saved, moved or restored by copying rows. Each class below names the fields of one kind of
row: the kernel sees them as pointers, and Python as slices. Here d = n + p, z = (x, u) is measured
from the operating point, and matrices are row-major. Changing a layout changes SNAPSHOT_VERSION.
"""

from collections.abc import Container
from typing import Any, Generic, NamedTuple, TypeVar

from ddfc_engine.defaults import ADAPTIVE_MEMORY
from ddfc_engine.dynamics import UnknownDynamics

SNAPSHOT_VERSION = 1
LINE = 8  # floats in a cache line
_LEAST_SENSITIVITY_TO_REPLAY = 256  # floats

# The default estimator's instruments are a run of probes, which starts with some still to come, and
# then a shorter run of each of a few low-pass filters of the probes, which see the slow modes.
LEAST_LAGS = 30
LEAD = 4
SLOW_POLES = (0.9, 0.97, 0.99, 0.997)
SLOW_LAGS = LEAD + 1

# Columns of an agent's integer row.
STATUS_COLUMNS = 12
(
    ROUND,  # rounds played
    PHASE,  # the Phase of the last round
    MODE,  # the next round's: LEARNING, PROBING, EXCHANGING, HOLDING or DUE
    REASON,
    TRIPS,
    IS_FROZEN,
    AGE,  # rounds played in this mode
    HEAD,  # the newest slot of the history
    HOLD,  # rounds of the guard's hold still to go
    ATTEMPTS,  # estimates tried
    PENALTY_ROWS,  # of the standing cost
    HAS_GIVEN,  # whether a Gradient came for the round just played
) = range(STATUS_COLUMNS)
DUE = 0  # the exchange is over, and the estimate has to be solved for

# Accounts: playing a share s of the policy costs LEVEL - 2 s BENEFIT + s^2 EFFORT.
LEVEL, BENEFIT, EFFORT = range(3)

# What a message carries, in its first entry.
NOTHING, POLICY, FROZEN_POLICY, SUMS = range(4)


class Memory(NamedTuple):
    """What an agent keeps to itself."""

    W: Any  # the standing cost, as in CostTable
    ref: Any
    constant: Any
    digest: Any
    given: Any  # the last Gradient revealed
    played: Any  # z of the last round
    fit: Any  # of the estimated model
    probes: Any  # the instruments of the last round
    # A fresh start zeroes everything from here on.
    surrogate: Any  # (y, v) of the last round
    free: Any  # y at M = 0
    steady: Any  # dy / d(offset), one row per input
    trust: Any  # the share of its policy that Adaptive plays
    pardons: Any  # outliers lately clipped
    past_offset: Any  # its running mean
    accounts: Any  # as in a Message, but never averaged
    to_go: Any  # S, the cost-to-go of K under this agent's recent costs
    input_curvature: Any  # R + B'SB
    residual: Any  # the running sum of the size of the piecewise linear penalties, and its mass
    secant: Any  # the mass, then running means and variances of the given gradient and of z
    alone: Any  # the state under K alone
    wanted: Any  # the last control of the whole policy, less that of K alone
    wanted_effect: Any  # what those controls would have added to the state
    effect: Any  # what the controls really applied have added
    energy: Any  # the recent square of w, per channel
    own_energy: Any  # the same for what model error could make of what learning has caused
    undelayed_energy: Any  # the same for w, were each control applied a round late
    earlier_control: Any
    normal_energy: Any  # the level that w is known to reach under K alone
    trip_energy: Any  # `energy` when the guard last tripped
    exposure: Any  # the recent cost
    recent_level: Any  # the recent cost of K alone, by the model
    suspicion: Any  # recent trips
    convictions: Any  # holds that showed the policy to be at fault
    caution: Any  # the guard plays 2^-caution of the policy
    easing: Any  # falls from 1 to 0 after a hold
    history: Any  # the ring of kernel/ring.py


class Message(NamedTuple):
    """What a learning agent tells its neighbours. All after `age` are running sums, to divide by `mass`."""

    kind: Any
    M: Any
    offset: Any
    scale: Any  # the recent peak of each channel of w; M is fit for disturbances up to twice this
    digest: Any  # of the standing cost: enough to tell whether two agents have the same
    dissent: Any  # near 1 if any two neighbours anywhere have lately had different costs
    age: Any  # the rounds of learning behind M
    mass: Any
    pull: Any  # the cost of resting at the operating point
    accounts: Any
    stiffness: Any  # the curvature along the steps taken, then its square
    input_curvature: Any
    channel_weight: Any  # the diagonal of S
    lag_products: Any  # per channel, w[i] w[k] for (i, k) = 00, 11, 22, 01, 12, 02
    doubt: Any  # per channel, the square of what a slight model error would put into w


class Sums(NamedTuple):
    """What an identifying agent tells its neighbours. It takes the place of a Message."""

    kind: Any
    count: Any  # of probes
    squares: Any  # of the states, then of their increments
    products: Any  # [k, a] is the sum of instrument k of input a times (x[t + 1], x[t], u[t] + K x[t])


class Model(NamedTuple):
    """Constants: one row for all agents, or one each when they estimate their own."""

    step: Any  # [A B]'
    step_size: Any  # |[A - I, B]|'
    F: Any
    F_transposed: Any
    K: Any
    K_transposed: Any
    B_tiled: Any  # each entry of B repeated n times, so that B (x) w is an elementwise product
    tail: Any  # F^(H+1) transposed, which Paper truncates away
    tail_B_tiled: Any
    impulse: Any  # n rows of [B, FB, ...] and for Adaptive then [I, F, ...], as kernel/replay.py takes them
    radius: Any  # of Paper's projection, per lag
    origin: Any  # (x0, u0)
    lower: Any
    upper: Any
    prior_curvature: Any  # the diagonal of the Spec's W
    amplitude: Any


class Scratch(NamedTuple):
    """Working space for one thread."""

    x: Any
    w: Any
    slope: Any  # the cost's gradient in z
    curvature: Any  # half the cost's Hessian
    given_curvature: Any
    gradient: Any  # in (M, offset)
    whitened: Any
    direction: Any
    filters: Any
    tile: Any  # p n entries
    tiles: Any  # one for each round replayed, or a Z
    drive: Any  # an entry for each column of the Model's impulse
    square: Any
    other_square: Any
    a: Any  # vectors of length d, for a routine's own use
    b: Any
    c: Any
    e: Any
    inner: Any  # the same, for the routines that those call


Fields = TypeVar("Fields", Memory, Message, Sums, Model, Scratch)


class Row(Generic[Fields]):
    """A kind of row, from its fields' sizes. The `aligned` ones have their cache lines to themselves."""

    def __init__(self, sizes: Fields, aligned: Container[str] = ()) -> None:
        self.width = 0
        fields = []
        for name, size in zip(sizes._fields, sizes, strict=True):
            unit = LINE if name in aligned else 1
            start = self.width + -self.width % unit
            fields.append(slice(start, start + size))
            self.width = start + size + -size % unit
        self.starts: list[int] = [field.start for field in fields]
        self.at: Fields = type(sizes)(*fields)


class Layout:
    """The rows for given dimensions. `lags` is how many probes the identification sums span."""

    def __init__(self, n: int, p: int, H: int, lags: int) -> None:
        d, pn = n + p, p * n
        gains = H * pn + p
        self.replays = replays(n, p, H)
        self.slot_size = pn if self.replays else (n + 1) * pn
        # To replay, Paper needs H more slots, and Adaptive one Z.
        self.history_size = (H + 2) * self.slot_size + self.replays * max(H, n) * pn
        self.memory = Row(
            Memory(
                W=d * d, ref=d, constant=1, digest=1, given=d, played=d, fit=1, probes=lags * p, surrogate=d,
                free=n, steady=pn, trust=1, past_offset=p, accounts=3, to_go=n * n, input_curvature=p * p,
                residual=2, secant=1 + 4 * d, alone=n, wanted=p, wanted_effect=n, effect=n, energy=n,
                own_energy=n, undelayed_energy=n, earlier_control=p, normal_energy=n, trip_energy=n,
                exposure=1, recent_level=1, suspicion=1, convictions=1, caution=1, easing=1, pardons=1,
                history=self.history_size,
            ),
            aligned=["history"],
        )  # fmt: skip
        self.message = Row(
            Message(
                kind=1, M=H * pn, offset=p, scale=n, digest=1, dissent=1, age=1, mass=1, pull=1, accounts=3,
                stiffness=2, input_curvature=p * p, channel_weight=n, lag_products=6 * n, doubt=n,
            )
        )  # fmt: skip
        self.sums = Row(Sums(kind=1, count=1, squares=2 * n, products=lags * p * (n + d)))
        self.model = Row(
            Model(
                step=d * n, step_size=d * n, F=n * n, F_transposed=n * n, K=pn, K_transposed=pn,
                B_tiled=n * pn, tail=n * n, tail_B_tiled=n * pn, radius=H, origin=d, lower=p, upper=p,
                prior_curvature=d, amplitude=p, impulse=self.replays * n * (H + 1) * d,
            ),
            aligned=["step", "B_tiled", "tail_B_tiled", "impulse"],
        )  # fmt: skip
        self.scratch = Row(
            Scratch(
                x=n, w=n, slope=d, curvature=d * d, given_curvature=d, gradient=gains, whitened=gains,
                direction=gains, filters=6 * pn, tile=pn + n + d, square=d * d, other_square=d * d,
                a=d, b=d, c=d, e=d, inner=d, tiles=self.replays * max(H + 2, n) * pn,
                drive=self.replays * (H + 1) * d,
            ),
            aligned=Scratch._fields,
        )  # fmt: skip
        widest = max(self.message.width, self.sums.width)
        self.message_width = widest + -widest % LINE


def replays(n: int, p: int, H: int) -> bool:
    """Whether kernel/replay.py is the quicker way to the surrogate."""
    return n * p * n >= _LEAST_SENSITIVITY_TO_REPLAY and 2 * n >= H


def probe_lags(unknown: UnknownDynamics | None, n: int) -> int:
    if unknown is None:
        return 0
    lags = (unknown.q or n) + 1
    return (
        lags if unknown.estimator == "moments" else LEAD + max(lags, LEAST_LAGS) + len(SLOW_POLES) * SLOW_LAGS
    )


def memory_needed(m: int, n: int, p: int, H: int | None, unknown: UnknownDynamics | None = None) -> int:
    """The bytes of a Network's state, without its graph. Nothing is allocated."""
    layout = Layout(n, p, H or ADAPTIVE_MEMORY, probe_lags(unknown, n))
    per_agent = layout.memory.width + 2 * layout.message_width + STATUS_COLUMNS + 3
    return 8 * (m * per_agent + (1 if unknown is None else m) * layout.model.width + layout.scratch.width)
