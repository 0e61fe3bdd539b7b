"""A client made of the generated code alone, to send what the SDK never would."""

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from ddfc import codec
from ddfc.v1 import control_pb2 as pb


def channel_to(address):
    return grpc.aio.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])


async def is_serving(address, service):
    async with channel_to(address) as channel:
        answer = await health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=service)
        )
    return answer.status == health_pb2.HealthCheckResponse.SERVING


async def attach(stub, session, **fields):
    call = stub.Control()
    await call.write(pb.ControlRequest(attach=pb.Attach(session=f"sessions/{session.id}", **fields)))
    return call, (await call.read()).attached


async def step(call, number, x, **fields):
    await call.write(pb.ControlRequest(step=pb.Step(round=number, x=codec.pack(x), **fields)))
    return await call.read()
