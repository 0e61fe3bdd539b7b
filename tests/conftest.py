"""Real servers and brokers, for the tests of every area."""

import os

import pytest

import ddfc_client
from tests.service.processes import Broker, Server


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_outside():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("DDFC_")]:
            patch.delenv(name)
        yield


@pytest.fixture(scope="session")
def server():
    """One server for every test that does it no harm."""
    with ddfc_client.local_server() as shared:
        yield shared
        assert "Traceback" not in shared.log, shared.log[shared.log.index("Traceback") :][:3000]


@pytest.fixture
async def client(server):
    async with ddfc_client.connect(server.address) as connected:
        yield connected


@pytest.fixture
def servers():
    """`await servers(*flags)` starts a server that the test may kill and start again."""
    made = []

    async def start(*flags, **settings):
        made.append(server := Server(*flags, **settings))
        await server.start()
        return server

    yield start
    for server in made:
        server.close()


@pytest.fixture
def broker():
    with Broker() as running:
        yield running
