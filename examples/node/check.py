"""Checks that plant.js gets the controls that the Python SDK gets. Run `npm install` in this folder first."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from ddfc_client import blocking, local_server
from ddfc_engine import Dynamics, Quadratic, Spec

ROUNDS = 500
SPEC = Spec(Dynamics([[1, 0.1], [0, 0.95]], [[0.005], [0.1]]))

with local_server() as server, blocking.connect(server.address) as client:
    command = ["node", Path(__file__).with_name("plant.js"), server.address, str(ROUNDS)]
    lines = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=120).stdout.splitlines()
    x, u = (np.array([json.loads(line)[key] for line in lines]) for key in "xu")
    with client.create_session(SPEC).attach() as loop:
        cheap = Quadratic(R=[[0.1]])
        ours = [loop.step(state, cheap if t == ROUNDS // 2 else None).u[0] for t, state in enumerate(x, 1)]

if len(u) != ROUNDS or not np.array_equal(u, ours):
    sys.exit(f"Node.js played {len(u)} of {ROUNDS} rounds, up to {abs(u - ours).max():g} away from the SDK")
if np.allclose(u, SPEC.fallback(x)):
    sys.exit("both clients got only -Kx, which shows nothing")
print(f"Node.js and the Python SDK got the same {ROUNDS} controls, bit for bit")
