"""The log on standard error. Writing to it never blocks, and never fails."""

import atexit
import io
import logging
import os
import queue
import sys
import threading
from contextlib import suppress
from typing import TextIO, cast

import structlog

from ddfc_server import metrics

log = structlog.get_logger()

_FIRST = ("timestamp", "level", "event")
_MOST_QUEUED = 4096


class BackgroundStderr(io.TextIOBase):
    """A pipe that nobody reads would stop every round. So a thread writes, and a long backlog is dropped."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[str | threading.Event] = queue.SimpleQueue()
        self._dropped = 0
        threading.Thread(target=self._write_out, name="ddfc-log", daemon=True).start()

    def write(self, text: str) -> int:
        if self._queue.qsize() < _MOST_QUEUED:
            self._queue.put(text)
        else:
            self._dropped += 1
            metrics.DROPPED_LOG_LINES.inc()
        return len(text)

    def fileno(self) -> int:
        return 2

    def drain(self, timeout: float) -> None:
        """Wait for what was written so far to be out."""
        self._queue.put(written := threading.Event())
        written.wait(timeout)

    def _write_out(self) -> None:
        while True:
            if self._dropped and self._queue.empty():
                dropped, self._dropped = self._dropped, 0
                log.error("log_lines_dropped", count=dropped)
            if isinstance(item := self._queue.get(), threading.Event):
                item.set()
                continue
            data = item.encode(errors="backslashreplace")
            with suppress(OSError):
                while data:
                    data = data[os.write(2, data) :]


def configure(level: str, style: str) -> None:
    """Either style escapes what clients wrote, so that it cannot forge a line."""
    # Warnings, and the logs of libraries, go this way too.
    sys.stderr = cast(TextIO, BackgroundStderr())
    atexit.register(drain)  # for the traceback of a crash
    processors = structlog.processors
    structlog.configure(
        processors=[
            processors.add_log_level,
            processors.TimeStamper(fmt="iso"),
            processors.format_exc_info,
            processors.JSONRenderer() if style == "json" else processors.KeyValueRenderer(key_order=_FIRST),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )


def drain(timeout: float = 0.2) -> None:
    if isinstance(sys.stderr, BackgroundStderr):
        sys.stderr.drain(timeout)
