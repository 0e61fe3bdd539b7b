"""What a cluster costs: a round of a split network against an unsplit one, gossip's bytes, and a failover.

A ring is steered as two halves at a fixed rate, half a period apart, as two rigs with their own clocks
would be. Split, each half is on its own replica; unsplit, both are on one. The two take turns.
"""

import argparse
import asyncio
import json
import time
import urllib.request
from contextlib import AsyncExitStack

import numpy as np
import uvloop

import ddfc_client
from benchmarks.targets import at_most, finish
from ddfc_engine import Dynamics, Graph, Spec, memory_needed
from tests.service.processes import Broker

RNG = np.random.default_rng(0)
PLANT = Dynamics(RNG.normal(size=(4, 4)) / 3, RNG.normal(size=(4, 2)))
SPEC = Spec(PLANT, Graph.ring(8), H=10)
HALVES = (range(4), range(4, 8))
CROSSING_EDGES = 2
TARGET = 1.3


def bytes_published(monitor: str) -> int:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{monitor}/varz") as response:
        return json.load(response)["in_bytes"]


class Rig:
    def __init__(self, loop: ddfc_client.Loop) -> None:
        self.loop, self.x = loop, np.zeros((len(loop.agents), PLANT.n))
        self.seconds: list[float] = []

    async def step(self, deadline: float | None = None) -> ddfc_client.Reply:
        started = time.perf_counter()
        reply = await self.loop.step(self.x, deadline=deadline)
        self.seconds.append(time.perf_counter() - started)
        self.x = self.x @ PLANT.A.T + reply.u @ PLANT.B.T + np.sin(0.2 * reply.round)
        return reply


async def run(rigs: list[Rig], rate: float, rounds: int) -> None:
    """Steps go in turn, so one that is slow delays the next but is not counted in it."""
    ticks = ddfc_client.ticks(len(rigs) * rate)
    for rig in rigs * rounds:
        await anext(ticks)
        await rig.step()


async def attach(stack: AsyncExitStack, targets: list[list[str]]) -> list[Rig]:
    clients = [await stack.enter_async_context(ddfc_client.connect(target)) for target in targets]
    session_id = (await clients[0].create_session(SPEC)).id
    loops = [client.session(session_id).attach(half) for client, half in zip(clients, HALVES, strict=True)]
    return [Rig(await stack.enter_async_context(loop)) for loop in loops]


async def replicas(stack: AsyncExitStack, *flags: str) -> list[ddfc_client.LocalServer]:
    return [await stack.enter_async_context(ddfc_client.local_server("--cluster", *flags)) for _ in range(2)]


async def time_rounds(url: str, rate: float, seconds: int) -> None:
    async with AsyncExitStack() as stack:
        first, second = await replicas(stack, url)
        networks = {
            "unsplit": await attach(stack, [[first.address], [first.address]]),
            "split": await attach(stack, [[first.address, second.address], [second.address]]),
        }
        for rigs in [*networks.values()] * seconds:
            await run(rigs, rate, round(rate))
        p50 = {}
        for name, rigs in networks.items():
            p50[name], p99 = 1e6 * np.percentile([rig.seconds for rig in rigs], [50, 99])
            print(f"{name:8} p50 {p50[name]:,.0f} us, p99 {p99:,.0f} us at {rate:g} Hz")
        at_most("a split network's p50 over an unsplit one's", TARGET, p50["split"] / p50["unsplit"])

        moving, staying = networks["split"]
        await run([moving, staying], rate, round(rate / 2))
        first.process.kill()
        killed, fallbacks = time.perf_counter(), 0
        async for _ in ddfc_client.ticks(rate):
            reply, _ = await asyncio.gather(moving.step(0.8 / rate), staying.step(0.8 / rate))
            if not reply.fallback:
                break
            fallbacks += 1
        print(
            f"after kill -9: learned control again in {time.perf_counter() - killed:.2f} s, "
            f"with {fallbacks} fallbacks and {reply.lost_rounds} rounds of learning lost"
        )


async def count_bytes(url: str, monitor: str, rate: float) -> None:
    """As NATS counts them, with checkpoints put off so that all of it is gossip."""
    async with AsyncExitStack() as stack:
        pair = await replicas(stack, url, "--cluster-name", "bytes", "--checkpoint-interval", "3600")
        rigs, rounds = await attach(stack, [[replica.address] for replica in pair]), 200
        await run(rigs, rate, 20)
        before = bytes_published(monitor)
        await run(rigs, rate, rounds)
        per_edge = (bytes_published(monitor) - before) / rounds / CROSSING_EDGES
    print(f"gossip: {per_edge:,.0f} bytes a round for each crossing edge, both ways together")
    per_agent = memory_needed(2, SPEC.n, SPEC.p, SPEC.H) - memory_needed(1, SPEC.n, SPEC.p, SPEC.H)
    print(f"state, and so checkpoint: {per_agent:,} bytes an agent (n={SPEC.n}, p={SPEC.p}, H={SPEC.H})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=100.0, help="in Hz")
    parser.add_argument("--seconds", type=int, default=15, help="for each of the two networks")
    args = parser.parse_args()
    with Broker("-m", -1) as broker:
        uvloop.run(time_rounds(broker.url, args.rate, args.seconds))
        uvloop.run(count_bytes(broker.url, broker.ports["monitoring"][0], args.rate))
    finish()


if __name__ == "__main__":
    main()
