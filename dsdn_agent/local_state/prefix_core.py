"""Decides which of `prefixes.static` are advertised: those that the router has a route for."""

import heapq
from collections.abc import Callable, Iterable, Mapping, Set
from functools import partial

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.config import PrefixConfig
from dsdn_agent.model.local import ListedPrefixes, Network
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime

MOST_NAMED = 5

# Asks the router about these prefixes, and no longer about any others.
Watch = Callable[[Iterable[str] | None], None]


class StaticPrefixes:
    """Until a new list is answered the old one stands, so that no address is left uncovered meanwhile."""

    def __init__(self, bus: Bus, runtime: Runtime, watch: Watch) -> None:
        self._bus = bus
        self._runtime = runtime
        self._watch = watch
        self._config: PrefixConfig | None = None
        self._listing = Topic(False)
        self._asked: tuple[bool, list[str]] | None = None
        self._networks: Mapping[str, Network] = {}
        runtime.repeat(self._follow_config, bus.config, self._listing)

    def answered(self, unrouted: Set[str]) -> None:
        bus, last, networks = self._bus, self._bus.listed_prefixes.value, self._networks
        before = last.unrouted if last else frozenset()
        after = frozenset(text for text in unrouted if text in networks)
        if gone := after - before:
            bus.note("prefixes", f"withdrawing {_some(gone)}: the router has no route")
        if back := {text for text in before - after if text in networks}:
            bus.note("prefixes", f"advertising {_some(back)} again")
        if last is None or last.networks is not networks or before != after:
            bus.listed_prefixes.publish(ListedPrefixes(networks, after))
        bus.report("gnmi routes", "gnmi", [])

    def refused(self) -> None:
        """The router cannot tell, so all count as routed."""
        self.answered(frozenset())

    def timed_out(self, cause: str) -> None:
        """New prefixes cannot wait for ever: they count as routed."""
        last = self._bus.listed_prefixes.value
        self.answered(last.unrouted if last else frozenset())
        self.lost(cause)

    def lost(self, cause: str) -> None:
        """The last answers stand, for the prefixes that are still listed."""
        bus, last, networks = self._bus, self._bus.listed_prefixes.value, self._networks
        if last and last.networks is not networks and not last.networks.keys() <= networks.keys():
            kept = {text: each for text, each in last.networks.items() if text in networks}
            bus.listed_prefixes.publish(ListedPrefixes(kept, last.unrouted.intersection(kept)))
        bus.report("gnmi routes", "gnmi", [f"the routes of `prefixes.static` are stale: {cause}"])

    def _follow_config(self, _: float) -> float:
        config = self._bus.config.value.prefixes
        if config is not self._config and not self._listing.value:
            self._config = config
            self._listing.publish(True)
            self._runtime.compute(partial(_by_text, config.static), partial(self._listed, config))
        return NEVER

    def _listed(self, config: PrefixConfig, networks: Mapping[str, Network]) -> None:
        kernel_routing = self._bus.config.value.router.whole_profile.kernel_routing
        follow = config.follow_routes and kernel_routing and bool(networks)
        if self._asked != (follow, list(networks)):
            self._asked, self._networks = (follow, list(networks)), networks
            self._watch(networks if follow else None)
            if not follow:
                self.answered(frozenset())
        self._listing.publish(False)


def _by_text(networks: Iterable[Network]) -> dict[str, Network]:
    return {str(network): network for network in networks}


def _some(prefixes: Set[str]) -> str:
    more = f" and {len(prefixes) - MOST_NAMED} more" if len(prefixes) > MOST_NAMED else ""
    return ", ".join(heapq.nsmallest(MOST_NAMED, prefixes)) + more
