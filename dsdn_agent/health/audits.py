"""Holds the config against what is there, and picks the addresses for echoes."""

import ipaddress
from collections.abc import Iterator, Mapping

from dsdn_agent.bus import Bus
from dsdn_agent.config import DEFAULT_LISTEN
from dsdn_agent.model.local import Interface, Network
from dsdn_agent.model.view import View
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.text import suggest

MOST_NAMED = 5

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface


class Audits:
    """Works again only when what it reads has changed."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._inputs: tuple[object, ...] = ()
        self._warnings: list[str] = []
        self._echo_addresses: tuple[str, ...] = ()

    def warnings(self) -> list[str]:
        self._refresh()
        return self._warnings

    def echo_addresses(self) -> tuple[str, ...]:
        self._refresh()
        return self._echo_addresses

    def _refresh(self) -> None:
        bus, view = self._bus, self._bus.view.value
        interfaces = bus.interfaces.value
        if view is None or interfaces is None:
            return
        inputs = bus.config.value, interfaces, view.topology, view.prefixes, view.own_links
        if len(inputs) == len(self._inputs) and all(
            a is b for a, b in zip(inputs, self._inputs, strict=True)
        ):
            return
        self._inputs = inputs
        edge = [
            (name, address)
            for name, each in sorted(interfaces.items(), key=lambda item: (not item[1].loopback, item[0]))
            if name not in view.own_links and not bus.config.value.ignores(name)
            for address in map(ipaddress.ip_interface, each.addresses)
        ]
        self._warnings = [*self._unknown_interfaces(interfaces), *self._unknown_targets(view)]
        # The first release's router, like a vendor's, gives the agent's own packets no route into dSDN.
        kernel_routes = any(each.connected_prefixes is not None for each in interfaces.values())
        can_echo = kernel_routes and bus.config.value.listen == DEFAULT_LISTEN
        self._echo_addresses = _unshared_addresses(view, interfaces, edge) if can_echo else ()

    def _unknown_interfaces(self, interfaces: Mapping[str, Interface]) -> Iterator[str]:
        for name in sorted(self._bus.config.value.interfaces.keys() - interfaces.keys())[:MOST_NAMED]:
            hint = suggest(name, sorted(interfaces))
            yield (f"`interfaces` names {name!r}, which does not exist, so it has no effect yet{hint}")

    def _unknown_targets(self, view: View) -> Iterator[str]:
        known = set(view.topology.known)
        known |= {SITE_PREFIX + each.site for each in view.topology.known.values() if each.site}
        unknown = {each.target for each in self._bus.config.value.demand.static} - known
        for name in sorted(unknown)[:MOST_NAMED]:
            hint = suggest(name, sorted(known))
            yield (f"`demand.static` names {name!r}, which does not exist, so it has no effect yet{hint}")


def _unshared_addresses(
    view: View, interfaces: Mapping[str, Interface], edge: list[tuple[str, Address]]
) -> tuple[str, ...]:
    """For each family, the first address in a prefix that we alone advertise."""
    chosen: dict[int, str] = {}
    for name, address in edge:
        if address.version in chosen or not interfaces[name].up:
            continue
        host = ipaddress.ip_network(address.ip)
        if _advertises(view, view.me, address.network) and not any(
            _advertises(view, other, network)
            for other in view.prefixes.keys() - {view.me}
            for network in (address.network, host)
        ):
            chosen[address.version] = str(address.ip)
    return tuple(chosen[version] for version in sorted(chosen))


def _advertises(view: View, router: str, network: Network) -> bool:
    return router in view.prefixes and view.prefixes[router].holds(network)
