"""A session's life in memory, which only ever moves forward.

    LOADING -> SERVING -> CLOSING -> FAILED -> DELETED -> CLOSED

Any stage may be skipped. The three after SERVING say what is left in the store, and the graver one wins:
a session that fails while it closes must not be saved, and of a deleted one nothing may stay.
"""

import threading
from enum import IntEnum, auto

from ddfc_server.errors import Reason, Refusal


class Stage(IntEnum):
    LOADING = auto()
    SERVING = auto()
    CLOSING = auto()  # a last checkpoint is written
    FAILED = auto()  # memory may be ahead of the journal, so it is dropped and the store left as it is
    DELETED = auto()  # this host's checkpoint is removed
    CLOSED = auto()


class Lifecycle:
    """The stage, and what callers are told once it is past SERVING. A round in a thread may advance it."""

    def __init__(self) -> None:
        self.stage = Stage.LOADING
        self.reason: Refusal | None = None
        self._lock = threading.Lock()

    def advance(self, stage: Stage, reason: Refusal | None = None) -> None:
        """Move on to `stage`, unless the session is there or beyond."""
        with self._lock:
            if stage > self.stage:
                self.stage = stage
                if stage > Stage.SERVING:
                    self.reason = reason or self.reason or _unloaded()

    def fail(self, error: Exception) -> None:
        self.advance(Stage.FAILED, error if isinstance(error, Refusal) else _unloaded())

    def check(self) -> None:
        """Raise unless the session takes requests."""
        if self.reason:
            raise self.reason


def _unloaded() -> Refusal:
    return Refusal(Reason.UNAVAILABLE, "the session has left memory; reconnect")
