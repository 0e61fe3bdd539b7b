"""The rules of control.proto and docs/protocol.md, one a test, for any server. That page has the options."""

import os
import secrets
from contextlib import ExitStack
from pathlib import Path

import grpc
import pytest

from conformance.wire import Service


def pytest_addoption(parser):
    add = parser.getgroup("ddfc conformance").addoption
    add("--target", metavar="ADDRESS", help="The server, as HOST:PORT. Default: a temporary ddfc-server.")
    add("--token-file", type=Path, help="A file with a bearer token. Or set DDFC_TOKEN.")
    add("--tls", action="store_true", help="Use TLS. The options below imply it.")
    add("--tls-ca", type=Path, help="The authority that signed the server's certificate.")
    add("--tls-cert", type=Path, help="This client's certificate, for mutual TLS.")
    add("--tls-key", type=Path, help="That certificate's key.")
    add("--tls-name", metavar="NAME", help="The server's name in its certificate.")


@pytest.fixture(scope="package")
def connection(pytestconfig):
    """A channel to the server, and its token or None."""
    given, options = pytestconfig.option, [("grpc.enable_http_proxy", 0)]
    files = given.tls_ca, given.tls_key, given.tls_cert
    has_tls = given.tls or given.tls_name or any(files)
    with ExitStack() as stack:
        if target := given.target:
            token = _token(given.token_file)
        elif has_tls or given.token_file:
            pytest.exit("a token and TLS are for a server of yours: give --target too", 4)
        else:
            from ddfc_client import local_server

            token = secrets.token_hex()
            target = stack.enter_context(local_server(env={"DDFC_TOKEN": token})).address
        if has_tls:
            options += [("grpc.ssl_target_name_override", given.tls_name)] if given.tls_name else []
            credentials = grpc.ssl_channel_credentials(*(path and path.read_bytes() for path in files))
            channel = stack.enter_context(grpc.secure_channel(target, credentials, options))
        else:
            channel = stack.enter_context(grpc.insecure_channel(target, options))
        try:
            Service(channel, token).call("ListSessions", page_size=1)
        except grpc.RpcError as error:
            if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNAUTHENTICATED):
                pytest.exit(f"{target}: {error.details()}; check the address, the token and TLS", 4)
        yield channel, token


@pytest.fixture
def service(connection):
    with Service(*connection) as made:
        yield made


def _token(path):
    if path is None:
        return os.environ.get("DDFC_TOKEN")
    data = path.read_bytes()
    text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    return text.strip().partition("\n")[0].strip()
