"""Servers and brokers that a test can kill, and start again at the same address."""

import asyncio
import json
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


class Server:
    def __init__(self, *flags, data=None, listen="127.0.0.1:0", env=None):
        self._cleanup = ExitStack()
        self.flags, self.address, self._env = [str(flag) for flag in flags], listen, env
        self.data = Path(data or self._cleanup.enter_context(tempfile.TemporaryDirectory()))

    async def start(self):
        local = ddfc_client.local_server(*self.flags, data=self.data, listen=self.address, env=self._env)
        self._local = await asyncio.to_thread(self._cleanup.enter_context, local)
        self.address, self.process = local.address, local.process
        self._cleanup.callback(self.process.kill)

    async def kill(self):
        self.process.kill()
        await asyncio.to_thread(self.process.wait)

    async def stop(self):
        self.process.terminate()
        return await asyncio.to_thread(self.process.wait)

    def close(self):
        self._cleanup.close()

    @property
    def log(self):
        return self._local.log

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
        self.url = json.loads(ports.read_text())["nats"][0]
        self._port = int(self.url.rpartition(":")[2])

    def stop(self):
        self.process.kill()
        self.process.wait()


async def until(condition):
    """Wait for a plain or async condition. The test's own timeout bounds it."""
    while not (await outcome if asyncio.iscoroutine(outcome := condition()) else outcome):
        await asyncio.sleep(0.02)
