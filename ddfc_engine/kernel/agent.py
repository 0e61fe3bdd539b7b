"""What every routine of the kernel is handed."""

from typing import Any, NamedTuple

import numpy as np

from ddfc_engine.layout import Memory, Message, Model, Scratch, Sums

# A network's settings. The last five hold where each field of that kind of row starts.
PLAN = np.dtype(
    [
        *((name, np.int64) for name in ("n", "p", "H", "message_width", "sums_width")),
        *((name, np.int64) for name in ("replays", "slots", "slot_size", "history_size")),
        *((name, np.int64) for name in ("adaptive", "guard", "grace")),
        *((name, np.int64) for name in ("lags", "moments", "collect", "exchange")),
        ("seed", np.uint64),
        ("eta", np.float64),
        ("largest_state", np.float64),
        *(
            (f"{row.__name__.lower()}_starts", np.int64, (len(row._fields),))
            for row in (Memory, Message, Sums, Model, Scratch)
        ),
    ]
)


class Agent(NamedTuple):
    """One agent's rows, as pointers."""

    plan: Any
    status: Any
    penalties: Any
    memory: Memory
    model: Model
    scratch: Scratch


class Inbox(NamedTuple):
    """The messages that an agent may read this round: edge e's starts at messages + sources[e]."""

    messages: Any
    sources: Any  # -1 for the agent itself, and for a neighbour that is left out
    weights: Any
    edges: int
    own: Any  # the agent's own last message
