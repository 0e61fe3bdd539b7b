"""Servers and brokers that a test can kill, and start again at the same address."""

import asyncio
import json
import multiprocessing
import os
import shutil
import subprocess
import sysconfig
import tempfile
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import ddfc_client

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.service.forked_server", "pytest", __name__])


def _serve(flags, env, stdin, stdout, log):
    from ddfc_server.cli import main

    os.environ.update(env)
    for number, source in enumerate([stdin.fileno(), stdout.fileno(), os.open(log, os.O_WRONLY)]):
        os.dup2(source, number)
    main(flags)


class Server:
    def __init__(self, *flags, data=None, listen="127.0.0.1:0", env=None):
        self._cleanup = ExitStack()
        scratch = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.flags, self.address, self._env = [str(flag) for flag in flags], listen, env or {}
        self.data, self._log = Path(data or scratch / "data"), scratch / "log"

    async def start(self):
        (stdin, lifeline), (output, stdout) = _FORKS.Pipe(False), _FORKS.Pipe(False)
        flags = ["--stop-on-eof", "--listen", self.address, "--data", str(self.data), *self.flags]
        self._log.write_text("")
        self.process = _FORKS.Process(target=_serve, args=(flags, self._env, stdin, stdout, self._log))
        with stdin, stdout:
            self.process.start()
        for undo in (lifeline.close, output.close, self.process.join, self.process.kill):
            self._cleanup.callback(undo)
        with open(output.fileno(), closefd=False) as lines:
            if not (line := await asyncio.to_thread(lines.readline)):
                raise ddfc_client.UnavailableError(f"ddfc-server did not start: {self.log}")
        self.address = line.removeprefix("listening on ").strip()

    def signal(self, number):
        os.kill(self.process.pid, number)

    async def kill(self):
        self.process.kill()
        await asyncio.to_thread(self.process.join)

    async def stop(self):
        self.process.terminate()
        await asyncio.to_thread(self.process.join)
        return self.process.exitcode

    def close(self):
        self._cleanup.close()

    @property
    def log(self):
        return self._log.read_text()

    def events(self, name):
        entries = [json.loads(line) for line in self.log.splitlines() if line.startswith("{")]
        return [entry for entry in entries if entry["event"] == name]

    def metric(self, name):
        """The sum over its labels. Needs --metrics-listen."""
        url = f"http://{self.events('metrics_listening')[0]['address']}/metrics"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            families = text_string_to_metric_families(response.read().decode())
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)


class Broker:
    """A real `nats-server -js` on loopback."""

    def __init__(self, *flags):
        self._flags, self._port = [str(flag) for flag in flags], -1

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="ddfc-nats-"))
        self.store = self._folder / "jetstream"
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        program = shutil.which("nats-server", path=sysconfig.get_path("scripts")) or "nats-server"
        place = [
            "-a",
            "127.0.0.1",
            "-p",
            str(self._port),
            "-sd",
            self._folder,
            "--ports_file_dir",
            self._folder,
        ]
        self.process = subprocess.Popen([program, "-js", *place, *self._flags], stderr=subprocess.DEVNULL)
        ports = self._folder / f"nats-server_{self.process.pid}.ports"
        while not (ports.exists() and ports.read_text()):
            assert self.process.poll() is None, "nats-server did not start"
            time.sleep(0.01)
        self.ports = json.loads(ports.read_text())
        self.url = self.ports["nats"][0]
        self._port = int(self.url.rpartition(":")[2])

    def stop(self):
        self.process.kill()
        self.process.wait()


async def until(condition):
    """Wait for a plain or async condition. The test's own timeout bounds it."""
    while not (await outcome if asyncio.iscoroutine(outcome := condition()) else outcome):
        await asyncio.sleep(0.02)
