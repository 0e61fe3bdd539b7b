"""The control that a plant gets without the server."""

import numpy as np

from ddfc import codec
from ddfc.v1 import control_pb2 as pb
from ddfc_engine.arrays import Floats


class Fallback:
    """u = clip(u0 - K (x - x0), lower, upper), from what `Attached` carries."""

    def __init__(self, attached: pb.Attached) -> None:
        self.K, self.x0, self.u0, self.lower, self.upper = (
            codec.decode_array(name, getattr(attached, name))
            for name in ("gain", "x0", "u0", "lower", "upper")
        )
        # Beyond this size, not even -Kx is sure to be finite.
        self.largest_state = 1e307 / max(1.0, float(abs(self.K).sum(axis=1).max()))

    def control(self, x: Floats) -> Floats:
        """The controls, (k, p), for checked states (k, n)."""
        return np.clip(self.u0 - (x - self.x0) @ self.K.T, self.lower, self.upper)

    def at_rest(self, agents: int) -> Floats:
        """The controls for plants at the operating point: all that is left when nothing is measured."""
        return self.control(np.tile(self.x0, (agents, 1)))
