"""A private `ddfc-server`, as a child process."""

import asyncio
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from ddfc_client.errors import UnavailableError
from ddfc_engine.installation import IS_LIGHT, not_installed

_READY = "listening on "
_LONGEST_STOP = 5.0


class LocalServer:
    """See `local_server`. `address`, `process` and `data` are set once it has started."""

    address: str
    process: subprocess.Popen[str]
    data: Path

    def __init__(
        self, flags: tuple[str, ...], data: str | os.PathLike[str] | None, listen: str, env: Mapping[str, str]
    ) -> None:
        self._flags, self._data, self._listen, self._env = flags, data, listen, env
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._launch()
        return self._wait_until_ready()

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    async def __aenter__(self) -> Self:
        self._launch()
        try:
            return await asyncio.to_thread(self._wait_until_ready)
        except asyncio.CancelledError:
            self.process.kill()  # which ends the thread's wait, and it cleans up
            raise

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self._cleanup.close)

    @property
    def log(self) -> str:
        """What the server has logged so far."""
        return self._log.read_text(errors="replace")

    def _launch(self) -> None:
        if IS_LIGHT:
            raise not_installed("ddfc_server", "connect to a server that runs elsewhere")
        scratch = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ddfc-")))
        self.data, self._log = Path(self._data or scratch / "data"), scratch / "log"
        command = [sys.executable, "-P", "-m", "ddfc_server", "--stop-on-eof", "--listen", self._listen]
        # Settings meant for another server, such as its cluster or its token, must not reach this one.
        env = {name: value for name, value in os.environ.items() if not name.startswith("DDFC_")}
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "--data", str(self.data), *self._flags],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=env | dict(self._env),
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
        self._cleanup.callback(self._stop)

    def _wait_until_ready(self) -> Self:
        assert self.process.stdout is not None
        try:
            for line in self.process.stdout:
                if line.startswith(_READY):
                    self.address = line.removeprefix(_READY).strip()
                    return self
            self.process.wait()
            raise UnavailableError(f"ddfc-server did not start: {self.log[-2000:].strip()}")
        except BaseException:
            self.process.kill()
            self._cleanup.close()
            raise

    def _stop(self) -> None:
        try:
            self.process.terminate()
            self.process.wait(_LONGEST_STOP)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self.process.communicate()


def local_server(
    *flags: str,
    data: str | os.PathLike[str] | None = None,
    listen: str = "127.0.0.1:0",
    env: Mapping[str, str] | None = None,
) -> LocalServer:
    """A server for the length of a `with` or `async with` block. It also stops if this process dies.

    Args:
        flags: More flags for `ddfc-server`.
        data: Its data folder. Default: a temporary one.
        listen: Its address. Default: a free port on loopback.
        env: More environment variables for it.
    """
    return LocalServer(flags, data, listen, env or {})
