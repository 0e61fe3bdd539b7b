import pytest

from ddfc.v1.control_pb2_grpc import ControlServiceStub
from tests.service.wire import channel_to


@pytest.fixture
async def stub(server):
    async with channel_to(server.address) as channel:
        yield ControlServiceStub(channel)
