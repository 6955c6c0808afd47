"""The IPFIX collector's socket."""

import asyncio
import socket
import time

from dsdn_agent.bus import Bus
from dsdn_agent.config import IpfixConfig
from dsdn_agent.local_state.ipfix.core import FlowDemand
from dsdn_agent.runtime import Runtime
from dsdn_core.errors import OperationError
from dsdn_core.rpc import split_address

# Whatever the exporter sends, decoding takes at most this share of the event loop. The rest is lost,
# and the correction by interface counters makes up for it.
CPU_SHARE = 0.2
SHORTEST_PAUSE = 0.02


async def collect_ipfix(bus: Bus, runtime: Runtime, config: IpfixConfig) -> None:
    host, port = split_address(config.listen)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        try:
            listener.bind((host, port))
        except OSError as error:
            raise OperationError(f"cannot listen for IPFIX on {config.listen}: {error.strerror}") from None
        await _receive(listener, FlowDemand(bus, runtime, config))


async def _receive(listener: socket.socket, core: FlowDemand) -> None:
    loop, owed = asyncio.get_running_loop(), 0.0
    while True:
        message, (host, port, *_) = await loop.sock_recvfrom(listener, 0xFFFF)
        started = time.monotonic()
        core.received(message, host, port, started)
        owed += (time.monotonic() - started) * (1 / CPU_SHARE - 1)
        pause, owed = (owed, 0.0) if owed > SHORTEST_PAUSE else (0.0, owed)
        await asyncio.sleep(pause)
