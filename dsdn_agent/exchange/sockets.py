"""The datagram sockets of the exchange: UDP for hellos, and ICMPv6 for echoes."""

import contextlib
import ipaddress
import os
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dsdn_agent.exchange.hello import MAX_HELLO_BYTES, TAG_BYTES
from dsdn_core.errors import OperationError
from dsdn_core.rpc import split_address

ALL_NODES = "ff02::1"
# No router forwards a packet without lowering this, so it proves that the sender is on the link.
HOP_LIMIT = 255
CS6 = 48 << 2
READS_AT_ONCE = 64

_ICMP6_FILTER = 1
_ECHO_REQUEST, _ECHO_REPLY = 128, 129
_ECHO = struct.Struct("!BBHI8sd")  # type, code, checksum, id and sequence, our secret, time sent


class Datagram(NamedTuple):
    data: bytes
    host: str
    port: int
    # The interface, for a link-local sender; else zero.
    ifindex: int


class HelloSocket:
    """Probes use it too, since a firewall has its port open. They are shorter than any hello."""

    def __init__(self, listen: str) -> None:
        # Takes a probe, and its sender's host and port.
        self.probe_arrived: Callable[[bytes, str, int], None] = lambda data, host, port: None
        host, port = split_address(listen)
        self._ipv6 = ":" in host
        family = socket.AF_INET6 if self._ipv6 else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, CS6)
        if self._ipv6:
            _set_link_options(self.socket)
            for option, value in (
                (socket.IPV6_V6ONLY, 0),
                (socket.IPV6_MULTICAST_LOOP, 0),
                (socket.IPV6_RECVHOPLIMIT, 1),
            ):
                self.socket.setsockopt(socket.IPPROTO_IPV6, option, value)
        try:
            self.socket.bind((host, port))
        except OSError as error:
            self.socket.close()
            raise OperationError(f"cannot listen for hellos on {listen}: {error.strerror}") from None
        self.port: int = self.socket.getsockname()[1]

    def send(self, data: bytes, host: str, port: int, ifindex: int) -> None:
        if self._ipv6:
            self.socket.sendto(data, (host if ":" in host else f"::ffff:{host}", port, 0, ifindex))
        else:
            self.socket.sendto(data, (host, port))

    def send_routed(self, data: bytes, source: str, host: str, port: int) -> None:
        """From the given address of ours, and in the default class."""
        if ":" in host:
            traffic_class = socket.IPPROTO_IPV6, socket.IPV6_TCLASS, struct.pack("i", 0)
        else:
            traffic_class = socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", 0)
            source, host = f"::ffff:{source}", f"::ffff:{host}"
        sender = socket.inet_pton(socket.AF_INET6, source) + struct.pack("I", 0)
        control = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, sender), traffic_class]
        self.socket.sendmsg([data], control, 0, (host, port))

    def receive(self) -> Iterator[Datagram]:
        for _ in range(READS_AT_ONCE):
            try:
                data, control, _, sender = self.socket.recvmsg(MAX_HELLO_BYTES, 32)
            except OSError:
                return
            ifindex = sender[3] if self._ipv6 else 0
            host = sender[0].partition("%")[0].removeprefix("::ffff:")
            if len(data) <= TAG_BYTES:
                self.probe_arrived(data, host, sender[1])
            elif not ifindex or (control and struct.unpack("i", control[0][2])[0] == HOP_LIMIT):
                yield Datagram(data, host, sender[1], ifindex)


class EchoSocket:
    """The neighbour's router answers these by itself. Opening one needs CAP_NET_RAW."""

    def __init__(self) -> None:
        self.socket = socket.socket(
            socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6
        )
        _set_link_options(self.socket)
        blocked = [0xFFFFFFFF] * 8
        blocked[_ECHO_REPLY // 32] ^= 1 << _ECHO_REPLY % 32
        self.socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))
        self._secret = os.urandom(8)

    def send(self, host: str, ifindex: int, now: float) -> None:
        with contextlib.suppress(OSError):
            self.socket.sendto(_ECHO.pack(_ECHO_REQUEST, 0, 0, 0, self._secret, now), (host, 0, 0, ifindex))

    def receive(self) -> Iterator[tuple[str, int, float]]:
        """The host and interface of each reply, and when its request was sent."""
        for _ in range(READS_AT_ONCE):
            try:
                data, sender = self.socket.recvfrom(_ECHO.size)
            except OSError:
                return
            if len(data) == _ECHO.size and (fields := _ECHO.unpack(data))[4] == self._secret:
                yield sender[0].partition("%")[0], sender[3], fields[5]


def neighbor_destination(address: str) -> tuple[str, int, bool]:
    """A configured neighbour's host as the kernel spells it, its port, and whether it is link-local."""
    host, port = split_address(address)
    parsed = ipaddress.ip_address(host.partition("%")[0])
    return str(parsed), port, parsed.version == 6 and parsed.is_link_local


def _set_link_options(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, HOP_LIMIT)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, HOP_LIMIT)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, CS6)
