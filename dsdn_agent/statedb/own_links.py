"""This router's links: their labels, and when others may be told to use them."""

from collections.abc import Collection, Iterable, Mapping

from dsdn_agent.config import AgentConfig, LabelConfig
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Adjacency, Interface, OwnLink, Peer
from dsdn_agent.model.nsu import LINKS, Records, Router
from dsdn_agent.pacing import NEVER
from dsdn_core import limits
from dsdn_core.ids import stable_id

# A dead link's labels lead to its bypass for this long. While the neighbour cannot be reached at all, the
# link stays listed, so that `dsdn check` goes on missing that router.
FORGET_SECONDS = 3600.0
# After a restart with no state file, the longest wait for the links that the FIB still uses.
RESUME_SECONDS = 5.0
# A link is withdrawn when its labels have been missing for this long. Most are put back much sooner.
UNLABELLED_SECONDS = 1.0
LABEL_BYTES = 4
IPV6_MIN_MTU = 1280


class OwnLinks:
    def __init__(self, router: str, stored: Iterable[OwnLink] = ()) -> None:
        self.links: Mapping[str, OwnLink] = {link.interface: link for link in stored}
        # Until then an NSU from us would withdraw links that still carry traffic.
        self.resumed = False
        self.problems: list[str] = []
        self._router = router
        self._stored = frozenset(self.links)
        self._resume_by = NEVER
        self._down_since: dict[str, float] = {}
        self._unlabelled_since: dict[str, float] = {}

    def update(
        self,
        config: LabelConfig,
        interfaces: Mapping[str, Interface],
        adjacencies: Mapping[str, Adjacency],
        fib: FibStatus,
        now: float,
        records: Records | None = None,
        retired: Collection[str] = (),
        reachable: Collection[str] | None = None,
    ) -> None:
        ready = frozenset(name for name in fib.ready if not _has_stale_claim(adjacencies.get(name), records))
        self._unlabelled_since = {
            name: self._unlabelled_since.get(name, now)
            for name, link in self.links.items()
            if link.advertised and name in fib.unlabelled
        }
        withdrawn = {
            name for name, since in self._unlabelled_since.items() if now >= since + UNLABELLED_SECONDS
        }
        for name in withdrawn:
            del self._unlabelled_since[name]
        if not self.resumed:
            # Only the FIB can tell a restart of the agent from a power cycle, so we say nothing until it is
            # read. After the first, neighbours go on using our links; after the second, they wait for us.
            if fib.inherited is None:
                return
            self._resume_by = min(self._resume_by, now + RESUME_SECONDS)
            if now < self._resume_by and self._awaits_links(interfaces, adjacencies, fib.inherited):
                return
            self.resumed, self._resume_by = True, NEVER
            ready |= fib.inherited
            withdrawn = self.links.keys() - fib.inherited
        kept = {name for name, link in self.links.items() if link.advertised} - withdrawn

        peers = {name: link.peer for name, link in self.links.items()}
        peers |= {name: each.peer for name, each in adjacencies.items() if each.usable and each.peer}
        usable = {name for name, each in adjacencies.items() if each.usable}
        self._down_since = {name: self._down_since.get(name, now) for name in peers.keys() - usable}
        for name, since in list(self._down_since.items()):
            expired = now >= since + FORGET_SECONDS
            if name in retired or (expired and (reachable is None or peers[name].router in reachable)):
                del peers[name], self._down_since[name]
            elif expired:
                self._down_since[name] = now
        links = self._label(config, peers, usable, ready | kept)
        self.links = {name: self._with_subnets(link, interfaces.get(name)) for name, link in links.items()}

    @property
    def deadline(self) -> float:
        return min(
            self._resume_by,
            min(self._down_since.values(), default=NEVER) + FORGET_SECONDS,
            min(self._unlabelled_since.values(), default=NEVER) + UNLABELLED_SECONDS,
        )

    def _with_subnets(self, link: OwnLink, interface: Interface | None) -> OwnLink:
        """A deleted interface loses its addresses before its link is known to be dead."""
        before = self.links[link.interface].subnets if link.interface in self.links else None
        if interface and (link.usable or before is None):
            return link._replace(subnets=interface.subnets or before or frozenset())
        return link._replace(subnets=before)

    def _awaits_links(
        self,
        interfaces: Mapping[str, Interface],
        adjacencies: Mapping[str, Adjacency],
        inherited: frozenset[str],
    ) -> bool:
        expected = {name for name in inherited - self._stored if name in interfaces and interfaces[name].up}
        return not all(name in adjacencies and adjacencies[name].usable for name in expected)

    def _label(
        self, config: LabelConfig, peers: Mapping[str, Peer], usable: set[str], ready: frozenset[str]
    ) -> dict[str, OwnLink]:
        old = {name: self.links[name] for name in peers if name in self.links}
        names = [*old, *sorted(peers.keys() - old.keys())][: limits.MAX_LINKS]
        held = {(name, "protected"): link.protected_label for name, link in old.items()}
        held |= {(name, "unprotected"): link.unprotected_label for name, link in old.items()}
        uses = [(name, use) for name in names for use in ("protected", "unprotected")]
        labels = self._assign(uses, held, range(config.base, config.base + config.count))
        if config.encoding == "sublabel":
            held = {(name, "sublabel"): link.sublabel for name, link in old.items()}
            uses = [(name, "sublabel") for name in names]
            labels |= self._assign(uses, held, range(1, 1 << config.sublabel_width))
        else:
            labels |= {(name, "sublabel"): 0 for name in names}

        links = {}
        for name in names:
            try:
                numbers = [labels[name, use] for use in ("protected", "unprotected", "sublabel")]
            except KeyError:
                continue
            advertised = name in usable and name in ready
            links[name] = OwnLink(
                name, peers[name], numbers[0], numbers[1], numbers[2], name in usable, advertised
            )
        self.problems = [
            f"no label is left for {name!r}: widen `labels.count` or `labels.sublabel_width`"
            for name in sorted(usable - links.keys())
        ]
        return links

    def _assign(
        self, uses: list[tuple[str, str]], held: Mapping[tuple[str, str], int], pool: range
    ) -> dict[tuple[str, str], int]:
        """A number stays with its holder. New ones come by hash, so that routers rarely share one."""
        holders = {number: use for use, number in held.items() if number in pool}
        numbers = {use: number for number, use in holders.items()}
        for use in uses:
            if use not in numbers and len(holders) < len(pool):
                position = stable_id(self._router, *use)
                while (number := pool[position % len(pool)]) in holders:
                    position += 1
                numbers[use], holders[number] = number, use
        return numbers


def needed_mtu(config: AgentConfig) -> int:
    return _packet_size(config) + 2 * LABEL_BYTES * config.labels.max_depth


def _packet_size(config: AgentConfig) -> int:
    # A Linux router fragments or tells the sender what fits, but IPv6 cannot go below its minimum.
    return IPV6_MIN_MTU if config.router.whole_profile.kernel_routing else config.edge_mtu


def mtu_problems(
    config: AgentConfig, links: Mapping[str, OwnLink], interfaces: Mapping[str, Interface]
) -> list[str]:
    on_linux = config.router.whole_profile.kernel_routing
    packet, needed = _packet_size(config), needed_mtu(config)
    problems = []
    for name in (name for name, link in links.items() if link.usable and name in interfaces):
        mtu = interfaces[name].mtu or config.interface(name).mtu
        if mtu and mtu < needed:
            problems.append(f"{name!r} has MTU {mtu}; {packet} bytes under a path and a bypass need {needed}")
        elif not mtu and not on_linux:
            problems.append(
                f"the router gives no MTU for {name!r}, and labelled packets need {needed}: "
                f"configure one, or state it in `interfaces.{name}.mtu`"
            )
    return problems


def gateway_problems(config: AgentConfig, links: Mapping[str, OwnLink]) -> list[str]:
    kind = config.router.whole_profile.next_hop_address
    family = "IPv4" if kind == "ipv4" else "global IPv6"
    return [
        f"{name!r} has no next hop: give it and {link.peer.router}'s end {family} addresses in one subnet"
        for name, link in links.items()
        if kind != "link-local" and link.usable and not link.peer.gateway
    ]


def mtu_mismatches(
    config: AgentConfig, adjacencies: Mapping[str, Adjacency], interfaces: Mapping[str, Interface]
) -> tuple[list[str], list[str]]:
    """Links whose far end drops frames that we would send: those that edge traffic meets, and the rest."""
    problems: list[str] = []
    warnings: list[str] = []
    needed = config.edge_mtu + 2 * LABEL_BYTES * config.labels.max_depth
    for name, each in adjacencies.items():
        mtu = interfaces[name].mtu if name in interfaces else 0
        if each.usable and each.peer and 0 < each.far_mtu < mtu:
            (problems if each.far_mtu < needed else warnings).append(
                f"{name} has MTU {mtu}, and {each.peer.router}'s {each.peer.interface} has {each.far_mtu}, "
                "so larger frames are lost; give both ends the same"
            )
    return problems, warnings


def _has_stale_claim(adjacency: Adjacency | None, records: Records | None) -> bool:
    """An NSU from before the neighbour's restart may call the link up, though its labels are now gone."""
    if not (adjacency and adjacency.peer and records):
        return False
    record = records.get((adjacency.peer.router, LINKS))
    if record is None or record.boot_id in (0, adjacency.boot_id) or not isinstance(record.content, Router):
        return False
    return any(link.up and link.interface == adjacency.peer.interface for link in record.content.links)
