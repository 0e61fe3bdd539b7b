"""Small plants to close loops around, in process and over the wire."""

import asyncio

import numpy as np

from ddfc_engine import Dynamics, Graph, Network, Quadratic, Response, Spec, UnknownDynamics, UnknownResponse

A = np.array([[0.9, 0.2], [0.0, 0.7]])
B = np.array([[0.1], [1.0]])
K = np.array([[0.2, 0.3]])
LOOP = Response(A, B, np.eye(2))  # the plant is stable, so it can stand for a closed loop too


def known(m=1, **settings):
    return Spec(Dynamics(A, B), Graph.ring(m), **{"K": K, "H": 3} | settings)


def unknown(m=1, estimator="instruments", collect=150, **settings):
    model = UnknownDynamics(collect=collect, exchange=10, q=2, estimator=estimator)
    return Spec(model, Graph.ring(m), **{"K": K, "H": 3} | settings)


def with_response(m=1, **settings):
    return Spec(LOOP, Graph.ring(m), **{"H": 4} | settings)


def with_unknown_response(m=1):
    model = UnknownResponse(measurements=2, inputs=1, amplitude=3, collect=200, exchange=5)
    return Spec(model, Graph.ring(m), H=4)


class Plant:
    """The plants of some agents. Each agent's disturbance and cost depend only on its number and the time."""

    def __init__(self, agents):
        self.agents = np.arange(agents) if isinstance(agents, int) else np.array(agents)
        self.x = np.zeros((len(self.agents), 2))
        self.controls = []

    @property
    def cost(self):
        """A new one every seventh round."""
        t = len(self.controls)
        weights = (1.0 + (self.agents + t) % 3)[:, None, None] * np.eye(2)
        return Quadratic(weights, 0.1) if t % 7 == 6 else None

    def apply(self, u):
        angle = 0.2 * len(self.controls) + self.agents
        # Elementwise, so that round-off does not depend on how many agents share the array.
        drift = self.x[:, :1] * A[:, 0] + self.x[:, 1:] * A[:, 1]
        self.x = drift + u * B[:, 0] + 0.1 * np.c_[np.sin(angle), np.cos(angle)]
        self.controls.append(u)

    async def run(self, loop, rounds, pause=None, **settings):
        replies = []
        for _ in range(rounds):
            if pause:
                await asyncio.sleep(pause())
            replies.append(reply := await loop.step(self.x, self.cost, **settings))
            self.apply(reply.u)
        return replies

    def run_in(self, network, rounds):
        for _ in range(rounds):
            self.apply(network.step(self.x, self.cost))
        return np.array(self.controls)


def expected_controls(spec, rounds):
    """(rounds, m, p), from one network in process."""
    return Plant(spec.m).run_in(Network(spec), rounds)


def joined(plants):
    """The controls of several rigs as (rounds, m, p)."""
    controls = np.concatenate([plant.controls for plant in plants], axis=1)
    return controls[:, np.argsort(np.concatenate([plant.agents for plant in plants]))]
