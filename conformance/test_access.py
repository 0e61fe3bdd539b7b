"""Tokens, health and reflection."""

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from conformance.wire import METHODS, TIMEOUT, refused


@pytest.mark.parametrize("metadata", [[], [("authorization", "Bearer wrong")]], ids=["none", "wrong"])
def test_a_server_with_tokens_refuses_every_call_without_one(service, metadata):
    if not service.token:
        pytest.skip("no token was given")
    for name in METHODS:
        call = service.channel.stream_stream(f"/ddfc.v1.ControlService/{name}")
        with refused("BAD_TOKEN"):
            next(call(iter([b""]), timeout=TIMEOUT, metadata=metadata))


def test_health_needs_no_token(service):
    health = health_pb2_grpc.HealthStub(service.channel)
    answer = health.Check(health_pb2.HealthCheckRequest(), timeout=TIMEOUT)
    assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_reflection_describes_the_service(service):
    question = reflection_pb2.ServerReflectionRequest(file_containing_symbol="ddfc.v1.ControlService")
    stub = reflection_pb2_grpc.ServerReflectionStub(service.channel)
    (answer,) = stub.ServerReflectionInfo(iter([question]), timeout=TIMEOUT, metadata=service.metadata)
    described = b"".join(answer.file_descriptor_response.file_descriptor_proto)
    assert [name for name in METHODS if name.encode() not in described] == []
