"""Four agents identify a plant that they know only a stabilizing gain for, and then control it.

python examples/unknown_dynamics.py [--target HOST:PORT]
"""

import argparse
import asyncio
from contextlib import AsyncExitStack

import numpy as np

import ddfc_client
from ddfc_engine import Graph, Phase, Quadratic, Spec, UnknownDynamics

# The plant, which the controller is never told.
A = np.array([[1.0, 0.1], [-0.2, 0.97]])
B = np.array([[0.005], [0.1]])
K = np.array([[0.5, 2.0]])
AGENTS, ROUNDS = 4, 3000


async def steer(session: ddfc_client.Session) -> np.ndarray:
    """The cost of each round, for the learner and for K alone."""
    x, alone, costs, phase = np.zeros((AGENTS, 2)), np.zeros((AGENTS, 2)), [], None
    async with session.attach() as loop:
        for t in range(ROUNDS):
            reply = await loop.step(x)
            if reply.phase[0] != phase:
                phase = reply.phase[0]
                print(f"round {reply.round}: {Phase(phase).name.lower()} {reply.reasons.get(0, '')}")
            u, u_alone, push = reply.u, -alone @ K.T, np.sin(0.15 * t)
            costs.append([(x**2).sum() + 0.01 * (u**2).sum(), (alone**2).sum() + 0.01 * (u_alone**2).sum()])
            x, alone = x @ A.T + (u + push) @ B.T, alone @ A.T + (u_alone + push) @ B.T
    return np.array(costs)


async def main(target: str | None) -> None:
    async with AsyncExitStack() as stack:
        target = target or (await stack.enter_async_context(ddfc_client.local_server())).address
        client = await stack.enter_async_context(ddfc_client.connect(target))
        unknown = UnknownDynamics(collect=400, amplitude=1.0)
        session = await client.create_session(Spec(unknown, Graph.ring(AGENTS), Quadratic(1, 0.01), K=K))
        learned, alone = (await steer(session))[-1000:].sum(axis=0)
        found = await session.identification()
        await session.delete()

    model = found.dynamics()  # ready for Spec(model, ...), with no probing next time
    print(f"[A B] =\n{np.c_[model.A, model.B].round(4)}")
    print(f"fit {found.fit.min():.4f}, disagreement {found.disagreement:.1e}")
    print(f"last 1,000 rounds: ratio {learned / alone:.3f} of the cost of K alone")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", help="a running server; default: start one")
    asyncio.run(main(parser.parse_args().target))
