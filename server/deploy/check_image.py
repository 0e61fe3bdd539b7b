"""Runs a built image with buildah, as its own user and entry point, and controls a plant through it.

Usage: check_image.py IMAGE BUILDAH [FLAGS...]
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from ddfc_client import AuthenticationError, blocking
from ddfc_engine import Dynamics, Spec

IMAGE, *BUILDAH = sys.argv[1:]
PLANT = Dynamics([[1, 0.1], [0, 0.95]], [[0.005], [0.1]])
ROUNDS = 2000
TOKEN = secrets.token_hex()


def buildah(*arguments):
    return subprocess.run(
        [*BUILDAH, *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout.strip()


def check(holds, claim):
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


@contextmanager
def serving(run, config, health_port):
    """The server's address and process. A chroot shares this machine's network, so it stays on loopback."""
    settings = {"LISTEN": "127.0.0.1:0", "HEALTH_LISTEN": f"127.0.0.1:{health_port}", "TOKEN": TOKEN}
    settings["LOG_LEVEL"] = "warning"
    flags = [f"--env=DDFC_{name}={value}" for name, value in settings.items()]
    with subprocess.Popen(run(config["Entrypoint"], flags), stdout=subprocess.PIPE, text=True) as runner:
        line = runner.stdout.readline()
        check(line.startswith("listening on "), "the entry point serves")
        descendants = psutil.Process(runner.pid).children(recursive=True)
        (server,) = (process for process in descendants if process.name() == "ddfc-server")
        try:
            yield line.split()[-1], server
        finally:
            server.terminate()
    check(runner.returncode == 0, "SIGTERM stops it cleanly")


def cost_under(control):
    x, cost = np.zeros(2), 0.0
    for t in range(ROUNDS):
        u = control(x).ravel()
        cost += x @ x + u @ u
        x = PLANT.A @ x + PLANT.B @ (u + np.sin(0.2 * t))
    return cost


def refuses_strangers(address):
    with blocking.connect(address) as stranger:
        try:
            stranger.list_sessions()
        except AuthenticationError:
            return True
    return False


def main(container, volume):
    config = json.loads(buildah("inspect", "--type=image", IMAGE))["Docker"]["config"]
    os.chown(volume, *map(int, config["User"].split(":")))
    (data,) = config["Volumes"]
    cache = Path(buildah("mount", container), "var/cache/ddfc")
    probe = config["Healthcheck"]["Test"][1:]
    health_port = int(probe[-1].rpartition(":")[2])
    socket.create_server(("127.0.0.1", health_port)).close()  # fails if the port is another program's

    def run(command, flags=()):
        return [*BUILDAH, "run", f"--volume={volume}:{data}", *flags, container, "--", *command]

    def is_healthy():
        return subprocess.run(run(probe), capture_output=True).returncode == 0

    def cached():
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nb?")}

    spec, compiled = Spec(PLANT), cached()
    check(not is_healthy(), "the health check fails while nothing serves")
    with serving(run, config, health_port) as (address, server):
        check(server.uids().effective != 0, f"it runs as user {server.uids().effective}, not root")
        check(is_healthy(), "the health check passes")
        with blocking.connect(address, token=TOKEN) as client:
            with client.create_session(spec, session_id="rig").attach() as loop:
                ratio = cost_under(lambda x: loop.step(x).u) / cost_under(spec.fallback)
            check(ratio < 0.9, f"a plant steered through it costs {ratio:.3f} of K alone")
        check(compiled and cached() == compiled, "the kernel came from the image's cache")
        check(refuses_strangers(address), "a call without the token is refused")
    with serving(run, config, health_port) as (address, _), blocking.connect(address, token=TOKEN) as client:
        check(
            client.session("rig").status().rounds[0] == ROUNDS,
            "the session outlives a restart, on the volume",
        )


if __name__ == "__main__":
    container = buildah("from", "--pull-never", IMAGE)
    try:
        with tempfile.TemporaryDirectory(prefix="ddfc-volume-") as volume:
            main(container, volume)
    finally:
        buildah("rm", container)
