"""Exclusive use of a session's state."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from ddfc_server.threads import in_thread

T = TypeVar("T")

# The time that work takes follows the bytes that it touches. Below this, a thread would cost more.
INLINE_BYTES = 512 * 1024


class StateLock(asyncio.Lock):
    """Whoever touches the state holds this, or finds it free and does not await until done."""

    def __init__(self, state_bytes: int) -> None:
        super().__init__()
        self.state_bytes = state_bytes

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Work on the whole state, in a thread unless it is small."""
        return await in_thread(work, *arguments) if self.state_bytes > INLINE_BYTES else work(*arguments)
