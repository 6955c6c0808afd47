"""`dsdn router`: wires the forwarder, the RIB and the services together."""

import asyncio
import contextlib
import errno
import fcntl
import gc
import os
import socket
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import structlog
from pygnmi.spec.v080 import gnmi_pb2_grpc

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.proto import gribi_pb2_grpc, router_pb2_grpc
from dsdn_router.alarms import Alarm
from dsdn_router.config import RouterConfig
from dsdn_router.forwarder import Forwarder
from dsdn_router.gnmi.service import GnmiService
from dsdn_router.gribi import GribiService
from dsdn_router.journal import Journal
from dsdn_router.memory import MemoryForwarder
from dsdn_router.ports import PortSettings
from dsdn_router.rib import Rib
from dsdn_router.trace import TraceService

RIB_FILE = "router.rib"
PORTS_FILE = "router-ports.json"
_LOCK_FILE = "router.lock"
_SERVICES = ("gnmi.gNMI", "gribi.gRIBI", "dsdn.v1.Forwarding")
_MAX_MESSAGE_BYTES = 64 << 20
_CATCH_UP_INTERVAL_S = 2.0
# After each try, rest for this many times as long as it took.
_REST = 20
_DISK_FAULTS = (errno.EROFS, errno.ENOSPC, errno.EDQUOT)

log = structlog.get_logger()


@contextlib.asynccontextmanager
async def running_router(config: RouterConfig) -> AsyncIterator[Rib]:
    """Serves while the block runs."""
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(_sole_owner(config.state_dir))
        forwarder = stack.enter_context(contextlib.closing(_open_forwarder(config)))
        rib = Rib(forwarder)
        journal = stack.enter_context(contextlib.closing(Journal(config.state_dir / RIB_FILE, rib)))
        try:
            journal.restore()
        except OSError as error:
            raise OperationError(f"cannot open {error.filename}: {error.strerror}") from None
        forwarder.start(rib.prefixes.entries, rib.labels.entries)
        settings = PortSettings(config.state_dir / PORTS_FILE, forwarder)

        server = rpc.new_server(_MAX_MESSAGE_BYTES)
        gribi_pb2_grpc.add_gRIBIServicer_to_server(GribiService(rib, journal), server)
        gnmi_pb2_grpc.add_gNMIServicer_to_server(GnmiService(forwarder, settings), server)
        router_pb2_grpc.add_ForwardingServicer_to_server(TraceService(rib), server)
        rpc.add_health_and_reflection(server, _SERVICES)
        for listener in config.listen:
            rpc.listen(server, listener.address, listener.tls_files())
        await server.start()
        stack.push_async_callback(server.stop, None)
        stack.callback(asyncio.create_task(_keep_files(rib.forwarder, journal, settings)).cancel)
        yield rib


async def serve(config: RouterConfig) -> None:
    # Entries hold no cycles, and each collection would walk them all while a link event waits.
    gc.set_threshold(50_000)
    async with running_router(config) as rib:
        gc.freeze()
        addresses = [listener.address for listener in config.listen]
        log.info("serving gNMI and gRIBI", listen=addresses, forwarder=config.forwarder, entries=len(rib))
        await rib.forwarder.run()


def clean(config: RouterConfig) -> None:
    """Stop forwarding, and remove all that a router with this config has left behind."""
    with _sole_owner(config.state_dir):
        if config.forwarder == "ebpf":
            from dsdn_router.ebpf.forwarder import uninstall

            uninstall(config)
        for name in (RIB_FILE, PORTS_FILE, _LOCK_FILE):
            (config.state_dir / name).unlink(missing_ok=True)


def _open_forwarder(config: RouterConfig) -> Forwarder:
    if config.forwarder == "memory":
        return MemoryForwarder(config, socket.gethostname())
    from dsdn_router.ebpf.forwarder import EbpfForwarder

    return EbpfForwarder(config, socket.gethostname())


async def _keep_files(forwarder: Forwarder, journal: Journal, settings: PortSettings) -> None:
    took = 0.0
    while True:
        await asyncio.sleep(max(_CATCH_UP_INTERVAL_S, _REST * took))
        started = time.monotonic()
        with contextlib.suppress(OSError):
            forwarder.config.state_dir.mkdir(parents=True, exist_ok=True)
        journal.catch_up()
        settings.catch_up()
        forwarder.alarms.report("sockets", _removed_sockets(forwarder.config))
        took = time.monotonic() - started


def _removed_sockets(config: RouterConfig) -> Iterator[Alarm]:
    """Those who are connected stay so, and hear of it."""
    paths = (each.address.removeprefix("unix:") for each in config.listen if each.address.startswith("unix:"))
    if gone := [path for path in paths if not os.access(path, os.F_OK)]:
        cause = f"{gone[0]} has been removed, so the agent could not connect again"
        yield Alarm("socket-removed", "", cause, "restart `dsdn router`, which loses no traffic", "WARNING")


@contextlib.contextmanager
def _sole_owner(state_dir: Path) -> Iterator[None]:
    try:
        lock = _open_lock(state_dir)
    except OSError as error:
        raise OperationError(
            f"cannot keep state in {state_dir}: {error.strerror}; choose another place with --state-dir"
        ) from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError(f"a router is already running with its state in {state_dir}") from None
        yield
    finally:
        os.close(lock)


def _open_lock(state_dir: Path) -> int:
    """A router starts on a disk that is full or has turned read-only."""
    state_dir.mkdir(parents=True, exist_ok=True)
    path = state_dir / _LOCK_FILE
    try:
        return os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise
    return os.open(path if path.exists() else state_dir, os.O_RDONLY)
