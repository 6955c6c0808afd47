"""The bodies of this router's own NSUs."""

import ipaddress
from array import array
from collections.abc import Collection, Iterable, Mapping

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.local import Intent, Interface, Network, OwnLink, Rates
from dsdn_agent.model.nsu import Health, LinkQuality, Switch
from dsdn_core import limits
from dsdn_core.ids import SITE_PREFIX, router_key, site_key
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_core.proto import solver_pb2

UNKNOWN_SPEED_BPS = 10**9


def links_body(
    config: AgentConfig,
    links: Iterable[OwnLink],
    interfaces: Mapping[str, Interface],
    intent: Intent,
    solver_version: int,
    lossy: Collection[str] = (),
    floods_policies: bool = False,
) -> bytes:
    labels = config.labels
    node = wire.NodeLinks(
        limits=wire.NodeLinks.Limits(
            max_paths=config.te.max_paths, buckets=config.te.buckets, label_depth=labels.max_depth
        ),
        algorithm=_algorithm(config, solver_version),
        classes=config.class_names,
        drained=intent.drained,
        site=config.site,
        latitude=config.latitude,
        longitude=config.longitude,
        obeys_policies=True,
        floods_policies=floods_policies,
    )
    if labels.encoding == "sublabel":
        node.limits.sublabel_width, node.limits.sublabel_base = labels.sublabel_width, labels.sublabel_base
    for link in sorted(links):
        settings = config.interface(link.interface)
        speed = interfaces.get(link.interface, Interface()).speed_bps or UNKNOWN_SPEED_BPS
        override = intent.metric(link.interface, link.peer.router)
        drained, is_lossy = (
            settings.drained or link.peer.router in intent.drained_neighbors,
            link.interface in lossy,
        )
        node.links.add(
            interface=link.interface,
            neighbor=link.peer.router,
            neighbor_interface=link.peer.interface,
            up=link.advertised,
            drained=drained or is_lossy,
            lossy=is_lossy,
            drained_only_for_loss=is_lossy and not drained,
            capacity_bps=min(speed, limits.MAX_BPS)
            if settings.capacity_bps is None
            else settings.capacity_bps,
            metric=override or settings.metric,
            configured_metric=settings.metric if override else 0,
            risk_groups=sorted(set(settings.risk_groups)),
            tags=sorted(set(settings.tags)),
            delay_us=0 if settings.delay_ms is None else max(1, round(1000 * settings.delay_ms)),
            protected_label=link.protected_label,
            unprotected_label=link.unprotected_label,
            sublabel=link.sublabel,
        )
    return node.SerializeToString()


def switch_body(switch: Switch) -> bytes:
    return wire.TeSwitch(counter=switch.counter, set_by=switch.set_by, off=switch.off).SerializeToString()


def edge_addresses(
    config: AgentConfig, interfaces: Mapping[str, Interface], links: Mapping[str, OwnLink]
) -> frozenset[str]:
    if not config.prefixes.connected:
        return frozenset()
    edge = (
        each
        for name, each in interfaces.items()
        if each.up and name not in links and not config.ignores(name)
    )
    return frozenset(
        address
        for each in edge
        for address in (each.addresses if each.connected_prefixes is None else each.connected_prefixes)
    )


def prefixes_body(static: Iterable[Network], addresses: Iterable[str]) -> bytes:
    connected = (ipaddress.ip_interface(address).network for address in addresses)
    networks = [*(each for each in connected if not (each.is_link_local or each.is_loopback)), *static]
    packed = sorted(
        {each.network_address.packed + bytes([each.prefixlen]) for each in networks[: limits.MAX_PREFIXES]}
    )
    return wire.NodePrefixes(
        ipv4=b"".join(each for each in packed if len(each) == 5),
        ipv6=b"".join(each for each in packed if len(each) == 17),
    ).SerializeToString()


def demand_body(config: AgentConfig, measured: Rates) -> bytes:
    """Configured demands are floors."""
    rates: dict[tuple[int, str], int] = {}
    for demand in config.demand.static:
        site = demand.target.removeprefix(SITE_PREFIX)
        target = router_key(demand.target) if site == demand.target else site_key(site)
        key = target, demand.traffic_class or config.default_class
        rates[key] = rates.get(key, 0) + demand.bps
    for key, bps in measured.items():
        rates[key] = max(rates.get(key, 0), bps)

    index = {name: number for number, name in enumerate(config.class_names)}
    rows = sorted(
        (target, index[name], bps) for (target, name), bps in rates.items() if bps and name in index
    )
    del rows[limits.MAX_DEMANDS :]
    total = max(sum(bps for _, _, bps in rows), limits.MAX_TOTAL_DEMAND_BPS)
    return wire.NodeDemand(
        targets=array("Q", [target for target, _, _ in rows]).tobytes(),
        classes=bytes(number for _, number, _ in rows),
        bps=array("Q", [bps * limits.MAX_TOTAL_DEMAND_BPS // total for _, _, bps in rows]).tobytes(),
    ).SerializeToString()


def utilisation_body(
    sent: Mapping[str, int],
    foreign: Mapping[str, int],
    links: Mapping[str, OwnLink],
    quality: Mapping[str, LinkQuality],
) -> bytes:
    return wire.NodeUtilisation(
        bps={name: bps for name, bps in sent.items() if bps and name in links},
        foreign_bps={name: bps for name, bps in foreign.items() if name in links},
        reads_foreign=True,
        quality={
            name: wire.NodeUtilisation.Quality(delay_us=each.delay_us, loss_ppm=each.loss_ppm, mtu=each.mtu)
            for name, each in quality.items()
            if name in links
        },
    ).SerializeToString(deterministic=True)


def health_body(health: Health | None) -> bytes | None:
    if health is None:
        return None
    return wire.NodeHealth(
        version=health.version,
        problems=[each._asdict() for each in health.problems],
        warnings=[each._asdict() for each in health.warnings],
        unplaced_bps=health.unplaced_bps,
        echo_addresses=health.echo_addresses,
        forget=[each._asdict() for each in health.forget],
        silent_neighbors=health.silent_neighbors,
    ).SerializeToString()


def _algorithm(config: AgentConfig, version: int) -> solver_pb2.Algorithm:
    te = config.te
    algorithm = solver_pb2.Algorithm(
        name=te.algorithm, version=version, headroom_ppm=round(te.headroom * 1e6)
    )
    if te.algorithm == "lp":
        algorithm.objective = te.objective
        for each in config.classes:
            algorithm.class_policies.add(
                committed_ppm=int(each.committed * 1e6),
                chain=each.chain,
                max_backup_stretch_percent=round(100 * (each.max_backup_stretch or 0)),
            )
    return algorithm
