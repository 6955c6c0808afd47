"""The one place that opens gRPC channels and servers."""

import ipaddress
import re
import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, cast

import grpc

from dsdn_core.errors import InputError, OperationError
from dsdn_core.files import read_input

MAX_MESSAGE_BYTES = 256 << 20

DEFAULT_DEBUG_ADDRESS = "unix:/run/dsdn/agent.sock"
DEFAULT_SOLVER_ADDRESS = "unix:/run/dsdn/solver.sock"
DEFAULT_ROUTER_ADDRESS = "unix:/run/dsdn/router.sock"

_RENEWAL_PAUSE_SECONDS = 0.1

Options = list[tuple[str, Any]]

_CHANNEL_OPTIONS: Options = [
    ("grpc.enable_http_proxy", 0),
    # A shared subchannel would make a new channel wait out an old one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Five minutes is the most often that a server with default settings lets us ping.
    ("grpc.keepalive_time_ms", 300_000),
]
_SERVER_OPTIONS: Options = [
    ("grpc.so_reuseport", 0),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
]
# A connection that a firewall or a change of address has cut would otherwise look merely quiet.
_KEEPALIVE_OPTIONS: Options = [
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Tls(NamedTuple):
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    server_name: str | None = None


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535 or (":" in host and host[0] != "["):
        raise ValueError(f"{address!r} is not HOST:PORT; an IPv6 host goes in brackets, as in [::1]:9339")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_local(address: str) -> bool:
    """Whether only this machine can reach a listener at `address`."""
    if address.startswith("unix:"):
        return True
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def dial_target(address: str) -> str:
    """gRPC reads a target as a URI, where the `%12` of an IPv6 zone would be an escape."""
    if address.startswith("["):
        return "ipv6:" + address.replace("%", "%25")
    return address


def open_channel(
    address: str, tls: Tls | None = None, max_message_bytes: int = MAX_MESSAGE_BYTES, keepalive: bool = False
) -> grpc.aio.Channel:
    options = _options(_CHANNEL_OPTIONS, max_message_bytes, keepalive)
    if tls is None:
        return grpc.aio.insecure_channel(dial_target(address), options)
    if tls.server_name:
        options.append(("grpc.ssl_target_name_override", tls.server_name))
    credentials = grpc.ssl_channel_credentials(_read(tls.ca), _read(tls.key), _read(tls.cert))
    return grpc.aio.secure_channel(dial_target(address), credentials, options)


def new_server(
    max_message_bytes: int = MAX_MESSAGE_BYTES, max_calls: int | None = None, keepalive: bool = False
) -> grpc.aio.Server:
    options = _options(_SERVER_OPTIONS, max_message_bytes, keepalive)
    return grpc.aio.server(options=options, maximum_concurrent_rpcs=max_calls)


def listen(server: grpc.aio.Server, address: str, tls: Tls | None = None) -> int:
    """Add a listener and return its port."""
    try:
        if address.startswith("unix:"):
            _claim_socket(Path(address.removeprefix("unix:")))
        if tls is None:
            return server.add_insecure_port(address)
        return server.add_secure_port(address, _renewing_credentials(tls))
    except (OSError, RuntimeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is in use, or cannot be bound"
        raise OperationError(f"cannot listen on {address}: {cause}") from None


def add_health_and_reflection(server: grpc.aio.Server, services: Iterable[str]) -> Any:
    """Returns the health servicer, on which the caller sets its status."""
    from grpc_health.v1 import health, health_pb2_grpc
    from grpc_reflection.v1alpha import reflection

    servicer = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    reflection.enable_server_reflection([*services, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    return servicer


def describe(error: grpc.aio.AioRpcError) -> str:
    details = (error.details() or "")[:500]
    if details.startswith("failed to connect"):
        # The rest repeats the address several times.
        cause = details.partition("last error: ")[2]
        tls = re.search(
            r"(?:Ssl|Tls|SSL|TLS) handshake failed.*|(?:Peer name|Hostname|Custom verif).*", cause
        )
        is_absent = "Connection refused" in cause or "No such file" in cause
        remedy = "; start what should listen there, or correct the address" if is_absent else ""
        return f"cannot connect: {tls[0] if tls else cause.rpartition(': ')[2]}{remedy}"
    return f"{error.code().name}: {details}"


def _options(usual: Options, size: int, keepalive: bool) -> Options:
    sizes = [("grpc.max_send_message_length", size), ("grpc.max_receive_message_length", size)]
    return list(dict(usual + sizes + (_KEEPALIVE_OPTIONS if keepalive else [])).items())


def _claim_socket(path: Path) -> None:
    """gRPC would silently take the path from a server that is still running."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise OperationError(f"cannot listen on unix:{path}: another process is serving there")


def _read(path: Path | None) -> bytes | None:
    return read_input(path) if path else None


def _renewing_credentials(tls: Tls) -> grpc.ServerCredentials:
    """Credentials that read their files for each new connection, so that renewal needs no restart."""

    def read() -> tuple[bytes, bytes, bytes | None]:
        key, cert = _read(tls.key), _read(tls.cert)
        if key is None or cert is None:
            raise InputError("a TLS server needs `cert` and `key`")
        return key, cert, _read(tls.ca)

    in_use = read()

    def configuration() -> grpc.ServerCertificateConfiguration:
        key, cert, ca = in_use
        return grpc.ssl_server_certificate_configuration([(key, cert)], ca)

    def if_renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal in_use
        try:
            latest = read()
        except InputError:
            return None
        if latest == in_use:
            return None
        in_use = latest
        # gRPC frees the old configuration as soon as we return, though another thread may be about to start
        # a handshake with it. New connections wait for this call, so a pause lets that thread get clear.
        time.sleep(_RENEWAL_PAUSE_SECONDS)
        return configuration()

    # The type stubs do not know that None means "unchanged".
    return grpc.dynamic_ssl_server_credentials(configuration(), cast(Any, if_renewed), tls.ca is not None)
