"""The frequencies, in radians per round, at which a response's uncertainty is stated."""

import numpy as np

# Stored sessions hold variances on this grid, so it can never change.
FREQUENCIES = np.r_[np.geomspace(1e-4, 0.4, 104, endpoint=False), np.linspace(0.4, np.pi, 56)]
FREQUENCIES.flags.writeable = False
