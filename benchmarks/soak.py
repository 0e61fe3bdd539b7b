"""A long run with many reconnects: the server's memory must stay flat and its data folder bounded.

Every reconnect is a new connection and a new attachment. Exits with 1 if either figure grows.
"""

import argparse
import asyncio
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from rich.console import Console
from rich.progress import track

import ddfc_client
from ddfc_engine import Dynamics, Spec

PLANT = Dynamics([[0.8, 0.4], [-0.4, 0.8]], [[0.5, 0.0], [0.25, 0.5]])
PARTS = 10
MIB = 2**20
# From the second tenth of the run, when caches have filled, to the last.
MOST_GROWTH_MIB = {"memory": 8, "data": 8}


def folder_bytes(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # journals come and go
            total += path.stat().st_size
    return total


async def soak(rounds: int, reconnects: int) -> np.ndarray:
    """The server's memory and data in MiB, and its open files, after each attachment."""
    samples, x, rng = [], np.zeros((1, PLANT.n)), np.random.default_rng(0)
    async with ddfc_client.local_server() as server:
        process = psutil.Process(server.process.pid)
        async with ddfc_client.connect(server.address) as client:
            session_id = (await client.create_session(Spec(PLANT))).id
        ends = np.linspace(0, rounds, reconnects + 2).astype(int)[1:]
        for end in track(ends, "Soaking", console=Console(stderr=True), transient=True):
            async with (
                ddfc_client.connect(server.address) as client,
                client.session(session_id).attach() as loop,
            ):
                while loop.round < end:
                    w = np.sin(0.2 * loop.round) + 0.05 * rng.normal(size=PLANT.n)
                    x = x @ PLANT.A.T + (await loop.step(x)).u @ PLANT.B.T + w
            samples.append(
                (process.memory_info().rss / MIB, folder_bytes(server.data) / MIB, process.num_fds())
            )
    return np.array(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1_000_000)
    parser.add_argument("--reconnects", type=int, default=1000)
    args = parser.parse_args()
    if args.reconnects < PARTS:
        parser.error(f"--reconnects must be at least {PARTS}")
    samples = asyncio.run(soak(args.rounds, args.reconnects))
    peaks = [part.max(axis=0) for part in np.array_split(samples, PARTS)]
    print("| up to round | peak memory, MiB | peak data folder, MiB | open files |\n|-|-|-|-|")
    for part, (memory, data, files) in enumerate(peaks, 1):
        print(f"| {args.rounds * part // PARTS:,} | {memory:.1f} | {data:.1f} | {files:.0f} |")
    growth = dict(zip(MOST_GROWTH_MIB, peaks[-1] - peaks[1], strict=False))
    for name, grown in growth.items():
        print(f"Growth of {name} after the second tenth: {grown:+.1f} MiB (at most {MOST_GROWTH_MIB[name]})")
    sys.exit(any(grown > MOST_GROWTH_MIB[name] for name, grown in growth.items()))


if __name__ == "__main__":
    main()
