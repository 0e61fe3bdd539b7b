"""The transport's floor: a bare grpc.aio stream that answers each message with `size` bytes."""

import asyncio
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import grpc
import uvloop

_METHOD = "/echo.Echo/Echo"


async def _answer(_, context) -> None:
    reply = bytes(int(await context.read()))
    await context.write(b"")
    while await context.read() is not grpc.aio.EOF:
        await context.write(reply)


async def _serve(address: str) -> None:
    server = grpc.aio.server(options=[("grpc.max_receive_message_length", -1)])
    methods = {"Echo": grpc.stream_stream_rpc_method_handler(_answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("echo.Echo", methods)])
    port = server.add_insecure_port(address)
    await server.start()
    print(address if address.startswith("unix:") else f"127.0.0.1:{port}", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await server.stop(0)


@contextmanager
def echo_server(address: str = "127.0.0.1:0") -> Iterator[str]:
    """In a process of its own, on the event loop that ddfc-server uses."""
    command = [sys.executable, __file__, address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process.stdout.readline().strip()


def echo_channel(address: str) -> grpc.aio.Channel:
    return grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)])


@asynccontextmanager
async def echo_stream(channel: grpc.aio.Channel, request_size: int, reply_size: int) -> AsyncIterator:
    """An async function that makes one round trip."""
    call, request = channel.stream_stream(_METHOD)(), bytes(request_size)
    await call.write(str(reply_size).encode())
    await call.read()

    async def round_trip() -> None:
        await call.write(request)
        await call.read()

    try:
        yield round_trip
    finally:
        await call.done_writing()
        await call.code()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1]))
