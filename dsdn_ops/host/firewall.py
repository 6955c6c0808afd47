"""Whether the firewall passes what dSDN needs. The kernel judges: real packets meet a copy of the rules.

Three scratch namespaces stand for a neighbour, this host with ports of the same names, and what lies
behind dsdn0.
"""

import contextlib
import functools
import socket
import struct
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from dsdn_agent.config import AgentConfig
from dsdn_agent.preflight.report import Finding
from dsdn_core.rpc import split_address
from dsdn_ops.host import network, scratch
from dsdn_ops.host.scratch import Scratch
from dsdn_router.kernel import device
from dsdn_router.kernel.ports import Ports

_MOST_PORTS = 32
_TRIES, _BETWEEN_TRIES_S = 60, 0.02
_OURS, _THEIRS, _ALL_NODES, _BEYOND = "fe80::1", "fe80::2", "ff02::1", "198.51.100.2"
_ECHO_REQUEST, _ECHO_REPLY = 128, 129
_INTO_DSDN = "traffic into dSDN"
_IPTABLES = [f"{tool}-{kind}" for tool in ("iptables", "ip6tables") for kind in ("legacy", "nft")]

# Says whether what was sent has arrived.
Trial = Callable[[], bool]


def check(agent: AgentConfig, ports: Ports) -> Iterator[Finding]:
    links = network.possible_links(agent, ports)
    names = [link.name for link in network.likely_core(links) or links][:_MOST_PORTS]
    port = split_address(agent.listen)[1]
    if not names:
        return
    try:
        if not (rules := _read_rules()):
            yield Finding("firewall", "ok", "there are no rules")
            return
        dropped = _try(rules, names, [link.name for link in ports.links], port)
    except OSError as error:
        yield Finding("firewall", "skipped", f"its rules cannot be tried: {error.strerror}")
        return
    # Only the operator knows which ports are core. An edge port does well to drop these.
    closed = {
        name: what for name in names if (what := [each for each in dropped[name] if each != _INTO_DSDN])
    }
    if closed:
        places = "; ".join(f"{', '.join(what)} on {name}" for name, what in closed.items())
        is_cut_off = all({"hellos", "streams"}.intersection(dropped[name]) for name in names)
        remedy = _ACCEPT.format(ports=", ".join(f'"{name}"' for name in closed), port=port)
        yield Finding("firewall", "missing" if is_cut_off else "warning", f"it drops {places}", remedy)
    else:
        yield Finding("firewall", "ok", f"hellos, streams, echoes and probes pass on {', '.join(names)}")
    if all(_INTO_DSDN in dropped[name] for name in names):
        remedy = f'# in the forward chain, with the way back\noifname "{device.NAME}" accept'
        yield Finding("forward chain", "warning", f"it drops a trial packet to {device.NAME}", remedy)


_ACCEPT = """\
# in the input chain, for those of them that are core ports; with oifname in the output chain
iifname {{ {ports} }} meta l4proto ipv6-icmp accept
iifname {{ {ports} }} udp dport {port} accept
iifname {{ {ports} }} tcp dport {port} accept
iifname {{ {ports} }} ct state established accept"""


def _read_rules() -> list[tuple[tuple[str, ...], str]]:
    """The commands that load them, each with its input."""
    rules: list[tuple[tuple[str, ...], str]] = []
    taken = set()
    for tool in filter(scratch.find, _IPTABLES):
        family = "ip6" if "6" in tool else "ip"
        # Merely asking the older tools would load their modules.
        if "legacy" in tool and not Path(f"/proc/net/{family}_tables_names").exists():
            continue
        saved = scratch.run(f"{tool}-save")
        if tables := [line[1:] for line in saved.splitlines() if line.startswith("*")]:
            rules.append(((f"{tool}-restore",), saved))
            taken |= {f"table {family} {name}" for name in tables if "nft" in tool}
    if scratch.find("nft"):
        # nft cannot load all that iptables writes.
        for table in set(scratch.run("nft", "list", "tables").splitlines()) - taken:
            rules.append((("nft", "-f", "-"), scratch.run("nft", "list", *table.split())))
    elif not any(map(scratch.find, _IPTABLES)):
        raise OSError(0, "neither nft nor iptables is installed")
    return rules


def _try(
    rules: list[tuple[tuple[str, ...], str]], names: list[str], all_names: list[str], port: int
) -> dict[str, list[str]]:
    """What is dropped, by port."""
    with contextlib.ExitStack() as stack:
        host, neighbour, beyond = (stack.enter_context(contextlib.closing(Scratch())) for _ in range(3))
        _wire(host, neighbour, beyond, names, all_names)
        for command, text in rules:
            host.run(*command, given=text)
        trials = {
            (name, what): trial
            for number, name in enumerate(names)
            for what, trial in _trials(_End(stack, host, name), _End(stack, neighbour, name), port, number)
            + _forwarding_trial(_End(stack, neighbour, name), _End(stack, beyond, device.NAME))
        }
        for _ in range(_TRIES):
            time.sleep(_BETWEEN_TRIES_S if trials else 0)
            trials = {key: trial for key, trial in trials.items() if not _has_arrived(trial)}
    return {name: [what for place, what in trials if place == name] for name in names}


def _wire(host: Scratch, neighbour: Scratch, beyond: Scratch, names: list[str], all_names: list[str]) -> None:
    def configure(where: Scratch, lines: list[str], **settings: int) -> None:
        for name, value in settings.items():
            where.call(functools.partial(Path("/proc/sys/net", *name.split("__")).write_text, str(value)))
        where.run("ip", "-batch", "-", given="\n".join(lines))

    def raised(name: str, *addresses: str) -> list[str]:
        added = (f"address add {each} dev {name} {'nodad' if ':' in each else ''}" for each in addresses)
        return [f"link set dev {name} addrgenmode none up", *added]

    # A rule may name any of the host's interfaces, which must then exist.
    far_ends = dict.fromkeys(set(all_names) - {"lo"}, neighbour) | {device.NAME: beyond}
    here = [
        f"link add name {name} type veth peer name {name} netns {far.id}" for name, far in far_ends.items()
    ]
    there: list[str] = []
    for number, name in enumerate(names):
        for lines, link_local, last in ((here, _OURS, 1), (there, _THEIRS, 2)):
            ipv4, ipv6 = _addresses(number, last)
            lines += raised(name, f"{link_local}/64", f"{ipv4}/30", f"{ipv6}/64")
        there += [f"route add default via {_addresses(number, 1)[0]} metric {number}"]
    configure(host, [*here, *raised(device.NAME, "198.51.100.1/24")], ipv4__ip_forward=1)
    configure(neighbour, there)
    configure(beyond, [*raised(device.NAME, f"{_BEYOND}/24"), "route add default via 198.51.100.1"])


def _addresses(number: int, last: int) -> tuple[str, str]:
    return f"192.0.2.{4 * number + last}", f"2001:db8:{number}::{last}"


class _End:
    """Makes sockets that use one interface, as the agent's do."""

    def __init__(self, stack: contextlib.ExitStack, where: Scratch, name: str) -> None:
        self._stack, self._where, self._name = stack, where, name

    def open(self, kind: int, port: int = 0) -> socket.socket:
        protocol = socket.IPPROTO_ICMPV6 if kind == socket.SOCK_RAW else 0
        made = self._where.call(lambda: socket.socket(socket.AF_INET6, kind | socket.SOCK_NONBLOCK, protocol))
        self._stack.enter_context(made)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._name.encode())
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        if kind != socket.SOCK_RAW:
            made.bind(("", port))
        return made


def _trials(ours: _End, theirs: _End, port: int, number: int) -> list[tuple[str, Trial]]:
    here, there = (_Datagrams(end.open(socket.SOCK_DGRAM, port)) for end in (ours, theirs))
    # A labelled probe comes back as a hello would, after some hops. An egress echoes between its addresses.
    probes = [there.to(here, address, hops=250) for address in (_ALL_NODES, *_addresses(number, 1))]
    return [
        ("hellos", _all(here.to(there, _ALL_NODES), there.to(here, _ALL_NODES))),
        ("streams", _all(_stream(ours, theirs, _THEIRS, port), _stream(theirs, ours, _OURS, port))),
        ("echoes", _all(_echo(ours, _THEIRS), _echo(theirs, _OURS))),
        ("probes", _all(*probes)),
    ]


def _forwarding_trial(near: _End, far: _End) -> list[tuple[str, Trial]]:
    sender, receiver = (_Datagrams(end.open(socket.SOCK_DGRAM)) for end in (near, far))
    return [(_INTO_DSDN, sender.to(receiver, _BEYOND))]


class _Datagrams:
    def __init__(self, opened: socket.socket) -> None:
        self._socket = opened
        self._received: set[bytes] = set()

    def to(self, receiver: Self, address: str, hops: int = 255) -> Trial:
        destination = address if ":" in address else f"::ffff:{address}", receiver._socket.getsockname()[1]
        payload = f"{address} {hops}".encode()

        def trial() -> bool:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, hops)
            self._socket.sendto(payload, destination)
            while payload not in receiver._received:
                receiver._received.add(receiver._socket.recv(64))
            return True

        return trial


def _stream(client: _End, server: _End, address: str, port: int) -> Trial:
    listener, dialler = server.open(socket.SOCK_STREAM, port), client.open(socket.SOCK_STREAM)
    listener.listen()

    def trial() -> bool:
        dialler.connect_ex((address, port))
        listener.accept()[0].close()
        return True

    return trial


def _echo(end: _End, address: str) -> Trial:
    raw = end.open(socket.SOCK_RAW)

    def trial() -> bool:
        raw.sendto(struct.pack("!BBHI", _ECHO_REQUEST, 0, 0, 1), (address, 0))
        while raw.recv(64)[0] != _ECHO_REPLY:
            pass
        return True

    return trial


def _all(*trials: Trial) -> Trial:
    waiting = set(trials)

    def trial() -> bool:
        waiting.difference_update([each for each in waiting if _has_arrived(each)])
        return not waiting

    return trial


def _has_arrived(trial: Trial) -> bool:
    try:
        return trial()
    except OSError:
        return False
