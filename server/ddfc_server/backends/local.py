"""Gossip within one process."""

import asyncio

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_server.backends import CallHandler, RumourHandler
from ddfc_server.errors import Refusal

Switchboard = dict[str, tuple[RumourHandler, CallHandler]]


class LocalGossip:
    """Reaches those who share its switchboard, which for a server on its own is itself."""

    def __init__(self, name: str, switchboard: Switchboard) -> None:
        self.name = name
        self._switchboard = switchboard

    async def listen(self, on_rumour: RumourHandler, on_call: CallHandler) -> None:
        self._switchboard[self.name] = on_rumour, on_call

    def send(self, replica: str, rumour: stored.Rumour) -> None:
        if handlers := self._switchboard.get(replica):
            asyncio.get_running_loop().call_soon(handlers[0], rumour)

    async def call(self, replica: str, call: stored.Call) -> bool:
        if not (handlers := self._switchboard.get(replica)):
            return False
        try:
            await handlers[1](call)
        except Refusal:
            return False
        return True

    async def close(self) -> None:
        self._switchboard.pop(self.name, None)
