"""One process for each rig, each at a fixed rate with a deadline, learning together through one session.

    ddfc-server &
    python examples/hardware_in_the_loop.py --rigs 3 --seconds 30

Stop the server while it runs: every rig goes on under its fallback, and learns on when the server is back.
To put a rig on another machine, start it there with --session ID --agent N.
"""

import argparse
import asyncio
import subprocess
import sys
import time

import numpy as np

import ddfc_client
from ddfc_client import blocking
from ddfc_engine import Dynamics, Graph, Quadratic, Spec

RATE = 50.0
A, B = np.array([[0.0, 1.0], [-40.0, -2.0]]), np.array([[0.0], [40.0]])
Q, R = np.diag([10.0, 0.01]), np.array([[0.1]])
SHAKE_HERTZ = 1.5


class Rig:
    """A shaken table that moves in real time, whether or not anyone steers it.

    For real hardware, put your drivers' calls in `read` and `write`.
    """

    def __init__(self, phase):
        # The state is position, velocity, the held force, and the two phases of the shaker.
        omega = 2 * np.pi * SHAKE_HERTZ
        flow = np.zeros((5, 5))
        flow[:2, :4], flow[3:, 3:] = np.c_[A, B, B], [[0, omega], [-omega, 0]]
        self._poles, self._modes = np.linalg.eig(flow)
        self._to_modes = np.linalg.inv(self._modes)
        self._state, self._time = np.array([0, 0, 0, np.sin(phase), np.cos(phase)]), time.monotonic()

    def read(self):
        now = time.monotonic()
        moved = np.exp(self._poles * (now - self._time)) * (self._to_modes @ self._state)
        self._state, self._time = (self._modes @ moved).real, now
        return self._state[:2].copy()

    def write(self, u):
        self.read()
        self._state[2] = u.item()


async def steer(target, session_id, agent, seconds):
    rig, twin = Rig(phase=agent), Rig(phase=agent)  # the twin runs under K alone, for comparison
    learned = alone = 0.0

    async with ddfc_client.connect(target) as client, client.session(session_id).attach([agent]) as loop:

        def actuate(reply):
            nonlocal learned, alone
            rig.write(reply.u)  # -Kx, if the answer was not here by the deadline
            twin.write(u_twin := loop.fallback(twin.read()))
            learned += cost(rig.read(), reply.u[0])
            alone += cost(twin.read(), u_twin.ravel())

        report = await ddfc_client.run_at_rate(
            loop, RATE, rig.read, actuate, periods=round(seconds * RATE), deadline=0.5 / RATE
        )

    print(
        f"rig {agent}: {report.rounds} rounds, {report.fallbacks} fallbacks, {report.skipped} skipped, "
        f"worst latency {1000 * report.worst_latency:.1f} ms, ratio {learned / alone:.3f}"
    )


def cost(x, u):
    return x @ Q @ x + u @ R @ u


def launch(target, rigs, seconds):
    spec = Spec(Dynamics.continuous(A, B, 1 / RATE), Graph.ring(rigs), Quadratic(Q, R), bounds=(-5, 5))
    with blocking.connect(target) as client:
        # Waiting for a late neighbour must leave time to meet one's own deadline.
        session = client.create_session(spec, neighbour_timeout=0.1 / RATE)
        print(f"session {session.id}", flush=True)
        command = [
            sys.executable,
            __file__,
            f"--target={target}",
            f"--session={session.id}",
            f"--seconds={seconds}",
        ]
        processes = [subprocess.Popen([*command, f"--agent={agent}"]) for agent in range(rigs)]
    return max(abs(process.wait()) for process in processes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--target", default="127.0.0.1:50051")
    parser.add_argument("--rigs", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=30.0)
    parser.add_argument("--session", help="join this session as one rig")
    parser.add_argument("--agent", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.session:
        asyncio.run(steer(arguments.target, arguments.session, arguments.agent, arguments.seconds))
    else:
        sys.exit(launch(arguments.target, arguments.rigs, arguments.seconds))
