"""The host's sysctls, ports and listeners."""

import shlex
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from dsdn_agent.config import AgentConfig
from dsdn_agent.preflight.report import Finding
from dsdn_core.rpc import split_address
from dsdn_router.config import RouterConfig
from dsdn_router.kernel import routes, sysctls
from dsdn_router.kernel.links import Link
from dsdn_router.kernel.ports import Ports

_SMALLEST_MTU, _LABEL_BYTES = 1280, 4
# The IPv6 and UDP headers of labels on a link that carries only IP.
_OUTER_BYTES = 48
_ADDRESSES, _DUPLICATE, _TENTATIVE = Path("/proc/self/net/if_inet6"), 0x08, 0x40
_ADDRESS_PATIENCE_S = 3


def check_forwarding() -> Finding:
    if off := sysctls.forwarding_that_is_off():
        remedy = "cp deploy/linux/90-dsdn.conf /etc/sysctl.d/ && sysctl --load /etc/sysctl.d/90-dsdn.conf"
        return Finding("forwarding", "missing", f"{' and '.join(off)} must be 1", remedy)
    return Finding("forwarding", "ok", "IPv4 and IPv6")


def wait_for_new_addresses() -> None:
    """A port that has just come up spends a second or two in checking its address for duplicates."""
    deadline = time.monotonic() + _ADDRESS_PATIENCE_S
    while _ADDRESSES.exists() and time.monotonic() < deadline:
        flags = (int(line.split()[4], 16) for line in _ADDRESSES.read_bytes().splitlines())
        if not any(each & (_DUPLICATE | _TENTATIVE) == _TENTATIVE for each in flags):
            return
        time.sleep(0.1)


def possible_links(agent: AgentConfig, ports: Ports) -> list[Link]:
    """The ports on which the agent could find a neighbour."""
    return [
        link
        for link in ports.forwarded.values()
        if link.interface.enabled and (_has_link_local(link) or agent.interface(link.name).neighbor)
    ]


def likely_core(found: list[Link]) -> list[Link]:
    """A port with a subnet most likely faces hosts."""
    return [link for link in found if all(each.is_link_local for each in link.interface.addresses)]


def check_ports(agent: AgentConfig, router: RouterConfig, ports: Ports) -> Iterator[Finding]:
    usable = possible_links(agent, ports)
    yield _check_link_local(ports, usable)
    yield _check_mtu(agent, likely_core(usable))
    if absent := sorted({*agent.interfaces, *router.interfaces} - ports.interfaces.keys()):
        detail = f"the configs name {', '.join(absent)}, which this host does not have"
        yield Finding("interface names", "warning", detail, "ip -brief link")
    ignored_by_router = Ports(ports.links, router.ignore_interfaces).ignored
    ways_out = _default_routes_interfaces()
    for link in ports.links:
        index, line = link.interface.ifindex, f"ignore_interfaces: [{link.name}]"
        if index in ignored_by_router and not agent.ignores(link.name):
            detail = f"the router ignores {link.name}, and the agent would advertise it and send hellos there"
            yield Finding("management port", "warning", detail, agent_fix=line)
        elif index in ways_out and index in ports.forwarded:
            detail = f"{link.name} has the default route; if the host is managed by it, both configs must say"
            yield Finding("management port", "warning", detail, f"# in router.yaml and agent.yaml\n{line}")


def check_listeners(agent: AgentConfig, router: RouterConfig) -> Iterator[Finding]:
    streams = [
        agent.listen,
        *(each.address for each in agent.debug_endpoints),
        *(each.address for each in router.listen),
    ]
    streams += [agent.metrics.listen] if agent.metrics else []
    datagrams = [agent.listen, *([agent.demand.ipfix.listen] if agent.demand.ipfix else [])]
    wanted = [("TCP", each) for each in streams if not each.startswith("unix")]
    wanted += [("UDP", each) for each in datagrams]
    refused = [(kind, address, why) for kind, address in wanted if (why := _cannot_bind(kind, address))]
    for kind, address, why in refused:
        remedy = f"ss --listening --processes --{kind.lower()} 'sport = {split_address(address)[1]}'"
        yield Finding(
            "listeners", "missing", f"{kind} {address}: {why}", f"{remedy}  # stop it, or move ours"
        )
    if not refused:
        yield Finding("listeners", "ok", f"{', '.join(' '.join(each) for each in wanted)} are free")


def _check_link_local(ports: Ports, usable: list[Link]) -> Finding:
    check = "link-local addresses"
    lacking = [link for link in ports.forwarded.values() if link not in usable]
    if usable:
        lacking = likely_core(lacking)
    if usable and not lacking:
        return Finding(check, "ok", f"hellos can leave by {_names(usable)}")
    if not lacking:
        return Finding(check, "warning", "there is no port yet that is not ignored")
    remedy = "\n".join(map(_link_local_remedy, lacking))
    detail = f"no hello can leave by {_names(lacking)}"
    return Finding(check, "warning" if usable else "missing", detail, remedy)


def _link_local_remedy(link: Link) -> str:
    name = shlex.quote(link.name)
    if not link.interface.up:
        return f"ip link set {name} up  # and see that it has a carrier"
    if sysctls.is_ipv6_off(link.name):
        return f"sysctl -w net/ipv6/conf/{name}/disable_ipv6=0"
    return f"ip address add fe80::1/64 dev {name}  # and fe80::2 at its other end"


def _check_mtu(agent: AgentConfig, core: list[Link]) -> Finding:
    def fitting(payload: int, link: Link) -> int:
        return payload + _LABEL_BYTES * agent.labels.max_depth + _OUTER_BYTES * link.is_ip_only

    if not (narrow := [link for link in core if link.interface.mtu < fitting(agent.edge_mtu, link)]):
        return Finding("MTU", "ok", f"{agent.edge_mtu} bytes and labels fit on each port with no subnet")
    lines = [f"ip link set {shlex.quote(link.name)} mtu {fitting(agent.edge_mtu, link)}" for link in narrow]
    remedy = "\n".join([*lines, "# and the same at the other end"])
    if unfit := [link for link in narrow if link.interface.mtu < fitting(_SMALLEST_MTU, link)]:
        return Finding("MTU", "missing", f"IPv6's 1,280 bytes and labels do not fit {_names(unfit)}", remedy)
    detail = f"{agent.edge_mtu} bytes and labels do not fit {_names(narrow)}, so hosts must send less"
    return Finding("MTU", "warning", detail, remedy)


def _cannot_bind(kind: str, address: str) -> str:
    host, port = split_address(address)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family, socket.SOCK_STREAM if kind == "TCP" else socket.SOCK_DGRAM) as trial:
            # Connections that are still closing keep no server from starting.
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == "TCP")
            trial.bind((host, port))
    except OSError as error:
        return str(error.strerror)
    return ""


def _default_routes_interfaces() -> set[int]:
    messages = (message for batch in routes.main_table() for message in batch)
    defaults = (each for each in messages if (seen := routes.glance(each)) and not seen[0][1])
    return {index for message in defaults for index in routes.read(message).interfaces}


def _has_link_local(link: Link) -> bool:
    return any(each.version == 6 and each.is_link_local for each in link.interface.addresses)


def _names(found: list[Link]) -> str:
    return ", ".join(link.name for link in found)
