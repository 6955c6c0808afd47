"""What the policies in force read of the network. A figure that none reads stays out of the view."""

from collections.abc import Mapping

from dsdn_agent.model.nsu import Link, LinkQuality, Utilisation, checksum
from dsdn_agent.model.policy import Policies
from dsdn_agent.model.view import Topology
from dsdn_core.policies.model import PolicySet

_UNMEASURED = LinkQuality()


def view_policies(rules: PolicySet, topology: Topology, reports: Mapping[str, Utilisation]) -> Policies:
    def measured(router: str, interface: str) -> LinkQuality:
        return reports[router].quality.get(interface, _UNMEASURED) if router in reports else _UNMEASURED

    def delay_us(link: Link) -> int:
        # Both ends measure the same round trip, and one has no figure just after its agent has restarted.
        return (
            link.delay_us
            or topology.links[link.reverse].delay_us
            or measured(link.source, link.interface).delay_us
            or measured(link.target, link.target_interface).delay_us
        )

    links = topology.links.items()
    delays = {key: us for key, link in links if (us := delay_us(link))} if rules.reads_delay else {}
    losses = (
        {key: ppm for key, link in links if (ppm := measured(link.source, link.interface).loss_ppm)}
        if rules.reads_loss
        else {}
    )
    tags = [(key, link.tags) for key, link in links if link.tags]
    return Policies(rules, delays, losses, checksum(ascii((rules.digest, delays, losses, tags)).encode()))
