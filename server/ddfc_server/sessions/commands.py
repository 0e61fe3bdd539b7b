"""What agents can be told between rounds. A new command is one more entry in `COMMANDS`.

A command is kept as a value for each agent, in the lease table, and whoever hosts an agent brings it in line
with that. So it is carried out exactly once, across crashes and handovers, and journalled in its place among
the rounds. One that is an event rather than a setting keeps a count of how often it was given.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddfc_engine import Network, Spec
from ddfc_engine.arrays import Ints


class Command(NamedTuple):
    """`initial` gives every agent's value at the start. `apply` gets the agents whose values have changed,
    with those values, and must not fail: check them before they are stored."""

    initial: Callable[[Spec], np.ndarray]
    apply: Callable[[Network, Ints, np.ndarray], None]


def _freeze(network: Network, agents: Ints, frozen: np.ndarray) -> None:
    for change, chosen in ((network.freeze, agents[frozen]), (network.resume, agents[~frozen])):
        if chosen.size:
            change(chosen)


def _limit(network: Network, agents: Ints, authority: np.ndarray) -> None:
    network.set_authority(authority, agents)


def _reset(network: Network, agents: Ints, _: np.ndarray) -> None:
    network.reset(agents)


# The names are stored. No value is negative.
COMMANDS = {
    "frozen": Command(lambda spec: np.zeros(spec.m, bool), _freeze),
    "authority": Command(lambda spec: np.tile(spec.authority, (spec.m, 1)), _limit),
    "resets": Command(lambda spec: np.zeros(spec.m, np.int64), _reset),
}
