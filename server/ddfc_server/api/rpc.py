"""Serves a class of handlers over gRPC, so that every failure reaches the client as a proper status."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import grpc
import structlog
from google.protobuf import any_pb2
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from ddfc_engine import InputError
from ddfc_server import metrics
from ddfc_server.errors import Refusal, bug

log = structlog.get_logger()

Context = grpc.aio.ServicerContext
Handler = Callable[[Any, Context], Awaitable[Any]]
H = TypeVar("H", bound=Callable[..., Any])

_UNPARSED: set[str] = set()
_KINDS: dict[tuple[bool, bool], Any] = {
    (False, False): grpc.unary_unary_rpc_method_handler,
    (False, True): grpc.unary_stream_rpc_method_handler,
    (True, False): grpc.stream_unary_rpc_method_handler,
    (True, True): grpc.stream_stream_rpc_method_handler,
}


def add_service(server: grpc.aio.Server, service: ServiceDescriptor, handlers: object) -> None:
    """Handlers read and write streams as bytes. gRPC's own parsing reports a bad message as UNKNOWN."""
    methods = {
        method.name: _KINDS[method.client_streaming, method.server_streaming](
            _guarded(method, getattr(handlers, method.name))
        )
        for method in service.methods
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service.full_name, methods)])


def unparsed(handler: H) -> H:
    """Marks a unary handler that takes its request as bytes. Any handler may answer with bytes."""
    _UNPARSED.add(handler.__name__)
    return handler


def parse(kind: Any, data: bytes) -> Any:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InputError("request", f"expected a serialized {kind.DESCRIPTOR.full_name}") from None


def counted(error: Refusal | InputError) -> Refusal:
    refusal = Refusal.of(error)
    metrics.REFUSALS.labels(refusal.reason.name).inc()
    return refusal


async def abort(context: Context, refusal: Refusal) -> None:
    info = error_details_pb2.ErrorInfo(domain="ddfc", reason=refusal.reason.name)
    if refusal.argument:
        info.metadata["argument"] = refusal.argument
    detail = any_pb2.Any()
    detail.Pack(info)
    status = rpc_status.to_status(
        status_pb2.Status(code=refusal.code.value[0], message=str(refusal), details=[detail])
    )
    await context.abort(status.code, status.details, status.trailing_metadata)


def _guarded(method: MethodDescriptor, handler: Handler) -> Handler:
    request_kind = None if method.client_streaming else GetMessageClass(method.input_type)

    async def guarded(request: Any, context: Context) -> bytes | None:
        try:
            if request_kind:
                request = request or b""
                request = request if method.name in _UNPARSED else parse(request_kind, request)
            response = await handler(request, context)
            return response.SerializeToString() if isinstance(response, Message) else response
        except (Refusal, InputError) as error:
            refusal = counted(error)
        except grpc.aio.InternalError:
            return None  # the client went away during a write
        except Exception:
            log.exception("request_failed", method=method.name)
            refusal = counted(bug())
        await abort(context, refusal)
        return None

    return guarded
