"""A cart under a load and a sine, and the specs that describe it."""

import numpy as np

from conformance.wire import array, unpack
from ddfc.v1 import control_pb2 as pb

A, B, K = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.005], [0.1]]), np.array([[3.0, 2.0]])
DYNAMICS = pb.Dynamics(a=array(A), b=array(B))
# The cart under its own controller, -K x.
RESPONSE = pb.Response(a=array(A - B @ K), b=array(B), c=array(np.eye(2)))
X = np.array([0.3, -0.2])  # any state
# Within TO_LEARN rounds a server's trim must exceed SMALL, so that a limit below that is sure to bind.
TO_LEARN, SMALL = 80, 0.01


def _spec(agents, fields):
    path = pb.Graph(agents=agents, rows=range(agents - 1), columns=range(1, agents))
    arrays = {name: array(value) for name, value in fields.items() if isinstance(value, list | float)}
    return pb.Spec(**{"graph": path} | fields | arrays)


def known(agents=1, **fields):
    """Lists and floats become Arrays."""
    return _spec(agents, {"dynamics": DYNAMICS, "gain": array(K)} | fields)


def unknown(**fields):
    model = pb.UnknownDynamics(collect=60, exchange=2, amplitude=array(5.0))
    return _spec(1, {"unknown_dynamics": model, "gain": array(K)} | fields)


def with_response(**fields):
    return _spec(1, {"response": RESPONSE} | fields)


def with_unknown_response(**fields):
    model = pb.UnknownResponse(measurements=2, inputs=1, amplitude=array(5.0), collect=200, exchange=2)
    return _spec(1, {"unknown_response": model} | fields)


def quadratic(**arrays):
    return pb.Cost(terms=[{"quadratic": {name: array(value) for name, value in arrays.items()}}])


def baseline(x):
    return (-np.atleast_2d(x) @ K.T).ravel()


class Plant:
    """k carts. With `own_controller` they apply -K x themselves, and add u to it.

    Attributes:
        trims: Each round's u less its baseline, with no reference.
    """

    def __init__(self, k=1, own_controller=False, push=1.0):
        self.x, self.trims = np.zeros((k, 2)), []
        self._own_controller, self._push = own_controller, push

    def run(self, stream, rounds, **fields):
        """The replies. Every step has these `fields`."""
        replies = []
        for _ in range(rounds):
            replies.append(stream.step(self.x, **fields))
            self.apply(unpack(replies[-1].u))
        return replies

    def is_trimmed(self):
        """Whether every agent's trim has exceeded SMALL of late. Any one round may find it near 0."""
        return bool((abs(np.array(self.trims[-20:])).max(axis=0) > SMALL).all())

    def apply(self, u):
        u = u + baseline(self.x) if self._own_controller else u
        self.trims.append(u - baseline(self.x))
        push = self._push * (1 + 0.5 * np.sin(0.2 * len(self.trims) + np.arange(len(u))))
        self.x = self.x @ A.T + (u + push)[:, None] @ B.T


def trained(service, spec=None, **attach):
    """A session, its stream and its plant, once the trims are under way."""
    session = service.create(spec or known())
    stream, plant = session.attach(**attach), Plant(session.info.agents, session.info.outputs_only)
    plant.run(stream, TO_LEARN)
    assert plant.is_trimmed(), "nothing was learned, so the rule cannot be seen"
    return session, stream, plant


def controls(replies):
    return [unpack(reply.u).tolist() for reply in replies]


def unbroken(service, rounds, spec=None):
    """The controls of the rounds after `trained`, in a session that nothing happens to."""
    _, stream, plant = trained(service, spec)
    return controls(plant.run(stream, rounds))
