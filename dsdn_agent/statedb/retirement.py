"""Which dead links are gone for good: an operator has said so, or the interface has another purpose."""

from collections.abc import Mapping

from dsdn_agent.bus import Bus
from dsdn_agent.model.forgetting import forget_requests
from dsdn_agent.model.local import Adjacency, OwnLink
from dsdn_agent.model.nsu import Forget
from dsdn_agent.model.trust import spoken
from dsdn_agent.pacing import NEVER

# Until then, headends that have not heard of the failure may still use the link's labels.
DEAD_SECONDS = 3.0


class Retirement:
    def __init__(self, bus: Bus) -> None:
        self.deadline = NEVER
        self._bus = bus
        self._requests: frozenset[Forget] = frozenset()
        # By interface: who asked.
        self._forgotten: dict[str, str] = {}
        self._announced: set[str] = set()

    def retired(self, links: Mapping[str, OwnLink], now: float) -> frozenset[str]:
        adjacencies = self._bus.adjacencies.value or {}
        dead = {name: each for name, each in adjacencies.items() if each.peer and not each.usable}
        self.deadline = NEVER
        self._follow_requests(dead)
        retired = {}
        for name, adjacency in dead.items():
            if why := self._reason(name, adjacency, links.get(name)):
                if now >= adjacency.since + DEAD_SECONDS:
                    retired[name] = why
                else:
                    self.deadline = min(self.deadline, adjacency.since + DEAD_SECONDS)
        for name in sorted(retired.keys() - self._announced):
            if peer := dead[name].peer:
                self._bus.note("adjacency", f"{peer.router} on {name} is forgotten: {retired[name]}")
        self._announced = set(retired)
        return frozenset(retired)

    def _follow_requests(self, dead: Mapping[str, Adjacency]) -> None:
        """A request covers the links that are dead when it is first seen. Only then is it looked for."""
        view = self._bus.view.value
        self._forgotten = {name: author for name, author in self._forgotten.items() if name in dead}
        if not dead or view is None:
            return
        requests = forget_requests(view.topology.routers, self._bus.records.value, self._bus.orders.value)
        self._forgotten |= {
            name: requests[request]
            for request in sorted(requests.keys() - self._requests)
            for name, each in dead.items()
            if each.peer and request.covers(view.me, each.peer.router)
        }
        self._requests = frozenset(requests)

    def _reason(self, name: str, adjacency: Adjacency, link: OwnLink | None) -> str | None:
        bus = self._bus
        if name in self._forgotten:
            return f"`dsdn forget` was given by {spoken(self._forgotten[name])}"
        # With no other way to the neighbour, the setting may be the mistake that has cut it off.
        reachable = bus.view.value.topology.routers if bus.view.value else {}
        if bus.config.value.ignores(name) and adjacency.peer and adjacency.peer.router in reachable:
            return "the config ignores the interface"
        interface = (bus.interfaces.value or {}).get(name)
        if interface and interface.up and link and link.subnets is not None and not adjacency.fault:
            gained = interface.subnets - link.subnets
            return f"the interface now serves {min(gained)}" if gained else None
        return None
