"""What to tell people of links that lose packets, or pass less than their interfaces say."""

from dsdn_agent.bus import Bus
from dsdn_agent.statedb.own_links import needed_mtu


def report_links(bus: Bus) -> None:
    view, interfaces = bus.view.value, bus.interfaces.value or {}
    lossy: dict[bool, list[str]] = {True: [], False: []}
    narrow: dict[bool, list[str]] = {True: [], False: []}
    for link in view.topology.leaving[view.me] if view else ():
        name, quality = link.interface, bus.link_quality.value.get(link.interface)
        if view and quality and quality.lossy:
            is_drained = link.drained_by_operator or view.topology.links[link.reverse].drained_by_operator
            lossy[is_drained].append(
                f"{name}: the link to {link.target} loses {quality.loss_ppm / 1e4:g}% of its packets, "
                "so it is used only where there is no way round; look at its optics, or ask its carrier"
            )
        if quality and quality.mtu and name in interfaces:
            narrow[quality.mtu >= needed_mtu(bus.config.value)].append(
                f"{name}: the link to {link.target} passes only {quality.mtu} bytes, though its MTU is "
                f"{interfaces[name].mtu}, so packets are sized to that; correct the MTU, or ask its carrier"
            )
    bus.report("lossy links", "adjacency", lossy[False])
    bus.warn("lossy links", "adjacency", lossy[True])
    bus.report("narrow links", "mtu", narrow[False])
    bus.warn("narrow links", "mtu", narrow[True])
