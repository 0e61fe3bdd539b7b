import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("modules", "never"),
    [
        ("ddfc_engine.network, ddfc_engine.hindsight", {"grpc", "ddfc", "ddfc_server", "ddfc_client"}),
        ("ddfc_client", {"numba", "matplotlib", "ddfc_server"}),
        ("ddfc_client.cli", {"numba", "ddfc_server"}),
        ("ddfc_server.cli, ddfc_server.server", {"ddfc_client", "matplotlib"}),
    ],
)
def test_imports_run_one_way(modules, never):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"import sys, {modules}; print(*sys.modules)"], text=True
    )
    assert not never & set(loaded.split())
