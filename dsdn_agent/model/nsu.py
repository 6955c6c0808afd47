"""Node State Updates: what they hold, and the checks that each passes before it is used or relayed."""

import hashlib
import ipaddress
import socket
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, TypeVar

from google.protobuf.message import DecodeError, Message

from dsdn_agent.model.prefix_limit import PrefixLimit
from dsdn_agent.model.trust import TE_OFF, Certificate, Command
from dsdn_core import limits
from dsdn_core.ids import link_key, router_key
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_core.proto import solver_pb2

LINKS = wire.PART_LINKS
SWITCH = wire.PART_SWITCH
PREFIXES = wire.PART_PREFIXES
DEMAND = wire.PART_DEMAND
UTILISATION = wire.PART_UTILISATION
HEALTH = wire.PART_HEALTH
PARTS = LINKS, SWITCH, PREFIXES, DEMAND, UTILISATION, HEALTH
# Only a few routers flood this one.
POLICIES = wire.PART_POLICIES
# NodeStateExchange writes and reads these two itself.
WITNESS = wire.PART_WITNESS
COMMANDS = wire.PART_COMMANDS

AnyMessage = TypeVar("AnyMessage", bound=Message)


class BadNsuError(ValueError):
    pass


class Link(NamedTuple):
    """One direction, as its source advertises it."""

    key: int
    source: str
    interface: str
    target: str
    target_interface: str
    reverse: int
    up: bool
    drained: bool
    capacity_bps: int
    metric: int
    risk_groups: tuple[str, ...]
    protected_label: int
    unprotected_label: int
    sublabel: int
    # A hash of what the solver reads of this link while it is up.
    fingerprint: int
    # Zero unless a command has set the metric.
    configured_metric: int = 0
    # Its source finds that it loses packets, which also makes it `drained`.
    lossy: bool = False
    drained_only_for_loss: bool = False
    tags: tuple[str, ...] = ()
    # Zero unless it is configured.
    delay_us: int = 0

    @property
    def drained_by_operator(self) -> bool:
        return self.drained and not self.drained_only_for_loss


@dataclass(frozen=True)
class Router:
    name: str
    key: int
    links: tuple[Link, ...]
    limits: wire.NodeLinks.Limits
    algorithm: solver_pb2.Algorithm
    classes: tuple[str, ...]
    drained: bool
    site: str
    latitude: float | None
    longitude: float | None
    # A hash of what the solver reads of the router itself.
    fingerprint: int
    obeys_policies: bool = False
    floods_policies: bool = False

    @cached_property
    def far_ends(self) -> Mapping[int, int]:
        """The reverse of each link that is up."""
        return {link.key: link.reverse for link in self.links if link.up}


class Switch(NamedTuple):
    """The red button. The greatest value holds."""

    counter: int = 0
    set_by: str = ""
    off: bool = False


def believable(switch: Switch) -> Switch:
    """Earlier releases store and repeat any counter, even one that nothing can outbid. It counts as none."""
    return switch if switch.counter <= limits.MAX_SWITCH_COUNTER else Switch()


def switch_of(command: Command | None) -> Switch:
    return Switch(command.counter, command.author, command.body == TE_OFF) if command else Switch()


@dataclass(frozen=True)
class Prefixes:
    ipv4: bytes
    ipv6: bytes
    # Those that were left out because the origin's certificate does not allow them, in words.
    ignored: str = ""

    def within(self, limit: PrefixLimit) -> "Prefixes":
        (ipv4, other4), (ipv6, other6) = limit.split(self.ipv4, 4), limit.split(self.ipv6, 16)
        if not (count := Prefixes(other4, other6).count):
            return self
        first = Prefixes(other4[:5], other6[:17]).texts[0]
        return Prefixes(ipv4, ipv6, first if count == 1 else f"{first} and {count - 1:,} more")

    @cached_property
    def texts(self) -> tuple[str, ...]:
        return (*_unpack(self.ipv4, socket.AF_INET, 4), *_unpack(self.ipv6, socket.AF_INET6, 16))

    @property
    def count(self) -> int:
        return len(self.ipv4) // 5 + len(self.ipv6) // 17

    def holds(self, network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> bool:
        packed = self.ipv4 if network.version == 4 else self.ipv6
        wanted = network.network_address.packed + bytes([network.prefixlen])
        start = packed.find(wanted)
        while start > 0 and start % len(wanted):
            start = packed.find(wanted, start + 1)
        return start >= 0


class Demand(NamedTuple):
    targets: bytes
    classes: bytes
    bps: bytes
    fingerprint: int

    def rows(self) -> Iterable[tuple[int, int, int]]:
        return zip(
            memoryview(self.targets).cast("Q"), self.classes, memoryview(self.bps).cast("Q"), strict=True
        )


class LinkQuality(NamedTuple):
    delay_us: int = 0
    loss_ppm: int = 0
    # Zero unless the link passes less than its interface's MTU.
    mtu: int = 0
    # The origin's verdict. It is flooded with the link, and not with these figures.
    lossy: bool = False


class Utilisation(NamedTuple):
    bps: Mapping[str, int]
    foreign_bps: Mapping[str, int]
    reads_foreign: bool
    quality: Mapping[str, LinkQuality] = MappingProxyType({})


class Problem(NamedTuple):
    stage: str
    text: str


class Forget(NamedTuple):
    """A request to drop the dead links to a router or, with a neighbour, between the two.

    With a port, it asks that router to take that edge port as it is now.
    """

    id: int
    router: str
    neighbor: str = ""
    port: str = ""

    def covers(self, one: str, other: str) -> bool:
        if self.port:
            return False
        return {one, other} == {self.router, self.neighbor} if self.neighbor else other == self.router


class Health(NamedTuple):
    version: str = ""
    problems: tuple[Problem, ...] = ()
    warnings: tuple[Problem, ...] = ()
    unplaced_bps: int = 0
    echo_addresses: tuple[str, ...] = ()
    forget: tuple[Forget, ...] = ()
    silent_neighbors: tuple[str, ...] = ()


class Witness(NamedTuple):
    signing: frozenset[str] = frozenset()
    vouched: frozenset[str] = frozenset()


class Commands(NamedTuple):
    """Their signatures have yet to be checked."""

    raws: tuple[bytes, ...] = ()


class FloodedPolicies(NamedTuple):
    """An edition that has yet to be read and checked, or nothing."""

    raw: bytes


Content = (
    Router | Switch | Prefixes | Demand | Utilisation | Health | FloodedPolicies | Witness | Commands | None
)
RecordKey = tuple[str, int]


class Record(NamedTuple):
    """An NSU in the database: the origin's own bytes, and what they say."""

    origin: str
    part: int
    sequence: int
    checksum: int
    raw: bytes
    body_checksum: int
    content: Content
    originated_unix: float
    received_at: float
    expires_at: float
    boot_id: int = 0
    # None if it is not signed.
    signer: Certificate | None = None

    @property
    def version(self) -> tuple[int, int]:
        return self.sequence, self.checksum


Records = Mapping[RecordKey, Record]


def checksum(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little")


def read_header(raw: bytes) -> wire.Nsu:
    _require(len(raw) <= limits.MAX_NSU_BYTES, f"it has {len(raw)} bytes")
    nsu = _parse(wire.Nsu, raw)
    _check_names(nsu.origin)
    _require(0 < nsu.part <= limits.MAX_PARTS, f"its part is {nsu.part}")
    _require(nsu.part == PREFIXES or len(raw) <= limits.MAX_SMALL_NSU_BYTES, f"it has {len(raw)} bytes")
    _require(nsu.sequence > 0, "its sequence number is zero")
    return nsu


def read_body(origin: str, part: int, body: bytes) -> Content:
    """None for a part that a later release added."""
    if part == LINKS:
        return _read_router(origin, _parse(wire.NodeLinks, body))
    if part == SWITCH:
        switch = _parse(wire.TeSwitch, body)
        _require(switch.counter < 1 << 63, "its counter is too high")
        _check_names(switch.set_by or origin)
        return believable(Switch(switch.counter, switch.set_by, switch.off))
    if part == PREFIXES:
        return _read_prefixes(_parse(wire.NodePrefixes, body))
    if part == DEMAND:
        return _read_demand(origin, _parse(wire.NodeDemand, body))
    if part == UTILISATION:
        rates = _parse(wire.NodeUtilisation, body)
        links = max(len(rates.bps), len(rates.foreign_bps), len(rates.quality))
        _require(links <= limits.MAX_LINKS, f"it has {links} links")
        quality = {
            name: LinkQuality(each.delay_us, each.loss_ppm, each.mtu) for name, each in rates.quality.items()
        }
        return Utilisation(dict(rates.bps), dict(rates.foreign_bps), rates.reads_foreign, quality)
    if part == HEALTH:
        return _read_health(_parse(wire.NodeHealth, body))
    if part == POLICIES:
        return FloodedPolicies(_parse(wire.NodePolicies, body).command)
    if part == WITNESS:
        witness = _parse(wire.NodeWitness, body)
        _require(len(witness.signing) + len(witness.vouched) <= 2 * limits.MAX_ROUTERS, "it names too many")
        _check_names(*witness.signing, *witness.vouched)
        return Witness(frozenset(witness.signing), frozenset(witness.vouched))
    if part == COMMANDS:
        raws = tuple(_parse(wire.NodeCommands, body).commands)
        _require(len(raws) <= limits.MAX_COMMANDS, "it has too many commands")
        return Commands(raws)
    return None


def health_of(router: str, records: Records) -> Health | None:
    """None for a router of a release that floods none, even if it did before it was rolled back."""
    health, links = records.get((router, HEALTH)), records.get((router, LINKS))
    # Such a release outbids a part that it does not know with an empty body.
    if health is None or not isinstance(health.content, Health) or not health.content.version:
        return None
    if links and links.boot_id != health.boot_id and links.originated_unix > health.originated_unix:
        return None
    return health.content


def _read_health(node: wire.NodeHealth) -> Health:
    lists = node.problems, node.warnings, node.echo_addresses, node.forget, node.silent_neighbors
    _require(max(map(len, lists)) <= limits.MAX_PROBLEMS, "a list in its health is too long")
    problems, warnings = (tuple(Problem(each.stage, each.text) for each in some) for some in lists[:2])
    _require(
        all(len(each.text) <= limits.MAX_PROBLEM_CHARACTERS for each in problems + warnings),
        "the text of a problem is too long",
    )
    forget = tuple(Forget(each.id, each.router, each.neighbor, each.port) for each in node.forget)
    _check_names(
        node.version or "unknown", *node.silent_neighbors, *(each.stage for each in problems + warnings)
    )
    _check_names(
        *(name for each in forget for name in (each.router, *filter(None, (each.neighbor, each.port))))
    )
    try:
        addresses = tuple(str(ipaddress.ip_address(each.partition("%")[0])) for each in node.echo_addresses)
    except ValueError:
        raise BadNsuError("an address for echoes is malformed") from None
    return Health(
        node.version, problems, warnings, node.unplaced_bps, addresses, forget, tuple(node.silent_neighbors)
    )


def _read_router(name: str, node: wire.NodeLinks) -> Router:
    _require(len(node.links) <= limits.MAX_LINKS, f"it has {len(node.links)} links")
    _require(0 < len(node.classes) <= limits.MAX_CLASSES, f"it has {len(node.classes)} classes")
    _check_names(node.site or name, node.algorithm.name, *node.classes)
    _require(node.algorithm.ByteSize() <= 4096, "its algorithm's parameters are too long")
    _require(node.algorithm.headroom_ppm < 1_000_000, "its headroom is the whole link")
    _require(abs(node.latitude) <= 90 and abs(node.longitude) <= 180, "its position is not on Earth")
    _check_limits(node.limits)
    links = tuple(sorted((_read_link(name, link) for link in node.links), key=lambda link: link.interface))
    _require(len({link.key for link in links}) == len(links), "it lists an interface twice")
    _check_labels(links, node.limits)

    # Copies, so that the rest of the parsed message can be freed.
    own_limits = wire.NodeLinks.Limits.FromString(node.limits.SerializeToString())
    algorithm = solver_pb2.Algorithm.FromString(node.algorithm.SerializeToString())
    classes = tuple(node.classes)
    solver_reads = (
        *(name, node.site, node.drained, classes),
        *(own_limits.max_paths, own_limits.buckets, own_limits.label_depth, own_limits.sublabel_width),
        *(algorithm.name, algorithm.version, algorithm.headroom_ppm, algorithm.objective),
        [
            (each.committed_ppm, *each.chain, each.max_backup_stretch_percent)
            for each in algorithm.class_policies
        ],
    )
    return Router(
        name=name,
        key=router_key(name),
        links=links,
        limits=own_limits,
        algorithm=algorithm,
        classes=classes,
        drained=node.drained,
        site=node.site,
        latitude=node.latitude if node.HasField("latitude") else None,
        longitude=node.longitude if node.HasField("longitude") else None,
        fingerprint=_fingerprint(solver_reads),
        obeys_policies=node.obeys_policies,
        floods_policies=node.floods_policies,
    )


def _read_link(source: str, link: wire.NodeLinks.Link) -> Link:
    interface, target, risk_groups = link.interface, link.neighbor, tuple(link.risk_groups)
    _require(len(risk_groups) <= limits.MAX_RISK_GROUPS, "a link has too many risk groups")
    _require(len(link.tags) <= limits.MAX_TAGS, "a link has too many tags")
    _require(link.delay_us <= 1000 * limits.MAX_DELAY_MS, "a link's delay is out of range")
    _check_names(interface, target, link.neighbor_interface, *risk_groups, *link.tags)
    _require(target != source, "a link leads back to its own router")
    _require(0 < link.metric <= limits.MAX_METRIC, "a link's metric is out of range")
    _require(link.configured_metric <= limits.MAX_METRIC, "a link's configured metric is out of range")
    _require(link.capacity_bps <= limits.MAX_BPS, "a link's capacity is out of range")
    key, reverse = link_key(source, interface), link_key(target, link.neighbor_interface)
    return Link(
        key=key,
        source=source,
        interface=interface,
        target=target,
        target_interface=link.neighbor_interface,
        reverse=reverse,
        up=link.up,
        drained=link.drained,
        capacity_bps=link.capacity_bps,
        metric=link.metric,
        risk_groups=risk_groups,
        protected_label=link.protected_label,
        unprotected_label=link.unprotected_label,
        sublabel=link.sublabel,
        fingerprint=_fingerprint((key, reverse, link.drained, link.capacity_bps, link.metric, risk_groups)),
        configured_metric=link.configured_metric,
        lossy=link.lossy,
        drained_only_for_loss=link.drained_only_for_loss,
        tags=tuple(link.tags),
        delay_us=link.delay_us,
    )


def _check_limits(node: wire.NodeLinks.Limits) -> None:
    _require(0 < node.max_paths <= limits.MAX_PATHS, "its limit on paths is out of range")
    _require(0 < node.buckets <= limits.MAX_BUCKETS, "its limit on buckets is out of range")
    _require(0 < node.label_depth <= limits.MAX_LABEL_DEPTH, "its label depth is out of range")
    _require(node.sublabel_width <= limits.MAX_SUBLABEL_WIDTH, "its sublabels are too wide")


def _check_labels(links: tuple[Link, ...], node: wire.NodeLinks.Limits) -> None:
    labels = [label for link in links for label in (link.protected_label, link.unprotected_label)]
    sublabels = [link.sublabel for link in links]
    _require(
        all(limits.MIN_LABEL <= label <= limits.MAX_LABEL for label in labels), "a label is out of range"
    )
    _require(len(set(labels)) == len(labels), "two of its labels clash")
    if width := node.sublabel_width:
        pairs = range(node.sublabel_base, node.sublabel_base + limits.sublabel_span(width))
        _require(
            pairs[0] >= limits.MIN_LABEL and pairs[-1] <= limits.MAX_LABEL, "its sublabels are out of range"
        )
        _require(all(0 < sublabel < 1 << width for sublabel in sublabels), "a sublabel is out of range")
        _require(len(set(sublabels)) == len(sublabels), "two of its sublabels clash")
        _require(not any(label in pairs for label in labels), "a label clashes with its sublabels")


def _read_prefixes(node: wire.NodePrefixes) -> Prefixes:
    ipv4, ipv6 = node.ipv4, node.ipv6
    _require(len(ipv4) % 5 == 0 and len(ipv6) % 17 == 0, "a prefix is cut short")
    _require(len(ipv4) // 5 + len(ipv6) // 17 <= limits.MAX_PREFIXES, "it has too many prefixes")
    _require(max(ipv4[4::5], default=0) <= 32 and max(ipv6[16::17], default=0) <= 128, "a prefix is too long")
    return Prefixes(ipv4, ipv6)


def _read_demand(origin: str, node: wire.NodeDemand) -> Demand:
    targets, classes, bps = node.targets, node.classes, node.bps
    _require(len(targets) == len(bps) == 8 * len(classes), "its columns differ in length")
    _require(len(classes) <= limits.MAX_DEMANDS, "it has too many demands")
    _require(sum(memoryview(bps).cast("Q")) <= limits.MAX_TOTAL_DEMAND_BPS, "its demand is out of range")
    _require(max(classes, default=0) < limits.MAX_CLASSES, "a demand's class is out of range")
    fingerprint = checksum(b"".join((origin.encode(), b"\0", targets, classes, bps))) if classes else 0
    return Demand(targets, classes, bps, fingerprint)


def _unpack(packed: bytes, family: int, size: int) -> Iterable[str]:
    for start in range(0, len(packed), size + 1):
        length = packed[start + size]
        host_bits = 8 * size - length
        network = int.from_bytes(packed[start : start + size]) >> host_bits << host_bits
        yield f"{socket.inet_ntop(family, network.to_bytes(size))}/{length}"


def _fingerprint(fields: object) -> int:
    # `ascii`, unlike `repr`, does not depend on the interpreter's Unicode tables.
    return checksum(ascii(fields).encode())


def _parse(kind: type[AnyMessage], data: bytes) -> AnyMessage:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise BadNsuError(f"it is not a valid {kind.__name__}") from None


def _check_names(*names: str) -> None:
    try:
        for name in names:
            limits.check_name(name)
    except ValueError as error:
        raise BadNsuError(str(error)) from None


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise BadNsuError(otherwise)
