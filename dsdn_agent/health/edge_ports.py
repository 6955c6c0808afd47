"""Remembers the ports that have served hosts, and names those that no longer do."""

import shlex
from collections.abc import Iterator, Mapping

from dsdn_agent.bus import Bus
from dsdn_agent.model.local import EdgePort, Interface
from dsdn_agent.model.nsu import Forget, health_of

# A further subnet, or a larger MTU, is relied on after this long. Until then a slip can be taken back.
TRIAL_SECONDS = 300.0


def subject(port: str) -> str:
    """How each problem of this port begins."""
    return f"edge port {port} "


class EdgePorts:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._unchanged: dict[str, tuple[EdgePort, float]] = {}
        self._requests: frozenset[Forget] = frozenset()

    def look(self, now: float) -> None:
        bus, interfaces = self._bus, self._bus.interfaces.value
        if interfaces is None:
            return
        serving = {
            name: EdgePort(each.subnets, each.mtu)
            for name, each in interfaces.items()
            if each.up and each.subnets and not each.loopback and self._is_edge(name)
        }
        known = {name: port for name, port in bus.edge_ports.value.items() if self._is_edge(name)}
        known = dict(_less_moved_subnets(known, serving))
        if any(_loss(port, interfaces.get(name)) for name, port in known.items()):
            for name in self._newly_forgotten():
                known.pop(name, None)

        before, self._unchanged = self._unchanged, {}
        for name, port in serving.items():
            since = before[name][1] if name in before and before[name][0] == port else now
            self._unchanged[name] = port, since
            known[name] = _with_gains(known.get(name, port), port, now >= since + TRIAL_SECONDS)
        bus.edge_ports.publish(known)
        bus.report("edge ports", "host", self._problems(known, interfaces))

    def _is_edge(self, name: str) -> bool:
        return name not in self._bus.own_links.value and not self._bus.config.value.ignores(name)

    def _newly_forgotten(self) -> list[str]:
        """Each request is carried out once."""
        view, records = self._bus.view.value, self._bus.records.value
        if view is None:
            return []
        healths = (health_of(name, records) for name in view.topology.routers)
        seen = self._requests
        self._requests = frozenset(request for health in healths if health for request in health.forget)
        ports = sorted(each.port for each in self._requests - seen if each.port and each.router == view.me)
        for port in ports:
            self._bus.note("config", f"{subject(port)}is taken as it is now: `dsdn forget` was given")
        return ports

    def _problems(self, known: Mapping[str, EdgePort], interfaces: Mapping[str, Interface]) -> Iterator[str]:
        me = self._bus.config.value.router_id
        for name, port in sorted(known.items()):
            if loss := _loss(port, interfaces.get(name)):
                command = shlex.join(["dsdn", "forget", me, "--port", name])
                yield f"{subject(name)}{loss}, or if that is meant, run `{command}`"


def _loss(port: EdgePort, now: Interface | None) -> str | None:
    """What its hosts have lost, and the remedy."""
    if now is None:
        return f"is gone, so its hosts in {min(port.subnets)} are cut off; restore it"
    if not now.up:
        return f"is down, so its hosts in {min(port.subnets)} are cut off; bring it up or repair its link"
    if lost := port.subnets - now.subnets:
        return f"has lost its address in {min(lost)}, so the hosts there are cut off; add it again"
    if 0 < now.mtu < port.mtu:
        return f"has an MTU of {now.mtu}, so it drops its hosts' larger packets; set it back to {port.mtu}"
    return None


def _less_moved_subnets(
    known: Mapping[str, EdgePort], serving: Mapping[str, EdgePort]
) -> Iterator[tuple[str, EdgePort]]:
    """A subnet that another port has taken over, as a bridge or after a renaming, is not lost."""
    served = {subnet for port in serving.values() for subnet in port.subnets}
    for name, port in known.items():
        moved = served - serving[name].subnets if name in serving else served
        if kept := port.subnets - moved:
            yield name, port._replace(subnets=kept)


def _with_gains(known: EdgePort, now: EdgePort, has_lasted: bool) -> EdgePort:
    if has_lasted:
        return EdgePort(known.subnets | now.subnets, max(known.mtu, now.mtu))
    # A port's IPv6 address comes a moment after its IPv4 one, and is not on trial for that.
    families = set(map(_is_ipv6, known.subnets))
    first = {each for each in now.subnets if _is_ipv6(each) not in families}
    return EdgePort(known.subnets | first, known.mtu or now.mtu)


def _is_ipv6(subnet: str) -> bool:
    return ":" in subnet
