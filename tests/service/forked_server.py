"""`ddfc-server` with its libraries loaded, for a fork server to copy: the tests start about a hundred."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["GRPC_VERBOSITY"] = "NONE"

import scipy.sparse.csgraph  # noqa: F401

import ddfc_server.cli
import ddfc_server.server

ddfc_server.server.warm_up()
