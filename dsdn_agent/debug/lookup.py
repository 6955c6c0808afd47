"""Which prefix and which egress this router has chosen for an address."""

import ipaddress
from typing import NamedTuple

import grpc

from dsdn_agent.debug.tables import steered_row
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import entries, leaf
from dsdn_agent.model.routing import Owners, Routing
from dsdn_agent.platform import Platform
from dsdn_core import networks
from dsdn_core.errors import InputError
from dsdn_core.proto.debug_pb2 import LookupResponse

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

KERNEL_SECONDS = 5.0


class KernelRoute(NamedTuple):
    # The dSDN prefix whose paths it takes. If there is none, the interface that it leaves by, if any.
    prefix: str
    interface: str = ""


def read_address(text: str) -> Address:
    try:
        return ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        raise InputError(f"{text[:100]!r} is not an IP address") from None


async def kernel_route(platform: Platform, address: Address) -> KernelRoute | None:
    """None if the router cannot say."""

    async def read(name: str) -> str | None:
        tree = await gnmi.get(platform, f"kernel/lookups/address[ip={address}]/state/{name}", KERNEL_SECONDS)
        values = (leaf(node, "state", name) for _, node in entries(tree, "kernel", "lookups", "address"))
        return next((value for value in values if isinstance(value, str)), None)

    try:
        prefix = await read("prefix") if platform.profile.kernel_routing else None
        if prefix is None:
            return None
        if not prefix:
            return KernelRoute("", await read("interface") or "")
        network = ipaddress.ip_network(prefix, strict=False)
    except (grpc.aio.AioRpcError, InputError, ValueError):
        return None
    return KernelRoute(networks.show(networks.packed(network)))


def look_up(routing: Routing, address: Address, kernel: KernelRoute | None) -> LookupResponse:
    view = routing.view
    covering = list(map(networks.show, networks.covering(networks.host(address.packed))))
    matches = _advertised(routing, [kernel.prefix] if kernel and kernel.prefix else covering)
    # A prefix with no path is not installed, so its packets follow a shorter one.
    installed = routing.egress.keys() | {each.owners for each in routing.steered}
    usable = [each for each in matches if view.me in each[1] or each[1] in installed]
    prefix, owners = (usable or matches or [(kernel.prefix if kernel else "", ())])[0]
    if kernel and not kernel.prefix:
        own = LookupResponse(prefix=prefix, owners=owners) if view.me in owners else LookupResponse()
        own.outside_dsdn, own.interface = True, kernel.interface
        return own
    target = view.topology.targets.get(routing.egress.get(owners, 0))
    # Of two for one class, the later holds.
    steered = {each.traffic_class: each for each in routing.steered if prefix in each.prefixes}
    return LookupResponse(
        prefix=prefix,
        owners=owners,
        target=target.name if target else "",
        steered=[steered_row(routing, each, view.topology.links) for each in steered.values()],
    )


def _advertised(routing: Routing, prefixes: list[str]) -> list[tuple[str, Owners]]:
    """Those of the prefixes that have owners, in the same order."""
    owners: dict[str, Owners] = dict.fromkeys(prefixes, ())
    wanted = set(prefixes)
    for router, advertised in sorted(routing.view.prefixes.items()):
        for prefix in wanted.intersection(advertised.texts):
            owners[prefix] += (router,)
    # A policy may name a part of an advertised prefix.
    for each in routing.steered:
        owners |= dict.fromkeys(wanted.intersection(each.prefixes), each.owners)
    return [(prefix, routers) for prefix, routers in owners.items() if routers]
