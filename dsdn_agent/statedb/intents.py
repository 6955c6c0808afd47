"""The rules for what operators ask by command: drains, metrics, and the switch that turns TE off."""

from collections.abc import Container, Mapping

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.local import Intent, MetricOverride
from dsdn_agent.model.nsu import LINKS, SWITCH, Link, Records, Router, Switch, switch_of
from dsdn_agent.model.trust import TE, Orders
from dsdn_agent.model.view import View
from dsdn_core import limits
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.debug_pb2 import MetricChange


def combined(intent: Intent, requested: Intent | None) -> Intent:
    """What was last requested, unless another router has set the switch since."""
    return requested._replace(switch=max(requested.switch, intent.switch)) if requested else intent


def with_drain(intent: Intent, view: View, config: AgentConfig, neighbor: str, drained: bool) -> Intent:
    """Of every link to the neighbour, or of this router if none is named."""
    if not neighbor:
        return intent._replace(drained=drained)
    interfaces = [name for name, link in view.own_links.items() if link.peer.router == neighbor]
    if not interfaces and neighbor not in intent.drained_neighbors:
        raise InputError(f"{view.me!r} has no link to {neighbor!r}")
    if drained:
        return intent._replace(drained_neighbors=intent.drained_neighbors | {neighbor})
    for name in interfaces:
        if config.interface(name).drained:
            raise InputError(f"the config of {view.me!r} drains this link: see `interfaces.{name}.drained`")
    return intent._replace(drained_neighbors=intent.drained_neighbors - {neighbor})


def with_metric(intent: Intent, view: View, change: MetricChange) -> Intent:
    names = {link.interface for link in changed_links(view.topology.known[view.me], change)}
    kept = {each for each in intent.metrics if each.interface not in names}
    added = {MetricOverride(name, change.neighbor, change.metric) for name in names if change.metric}
    return intent._replace(metrics=frozenset(kept | added))


def changed_links(router: Router, change: MetricChange) -> list[Link]:
    if change.metric > limits.MAX_METRIC:
        raise InputError(f"a metric is at most {limits.MAX_METRIC}")
    links = [
        link
        for link in router.links
        if link.target == change.neighbor and change.interface in ("", link.interface)
    ]
    if not links:
        on = f" on {change.interface[:100]!r}" if change.interface else ""
        raise InputError(f"{router.name!r} has no link to {change.neighbor[:100]!r}{on}")
    return links


def with_te(intent: Intent, view: View, off: bool) -> Intent:
    latest = with_latest_switch(intent, view.switch).switch
    if latest < view.switch:
        raise OperationError(
            f"a switch in the name of {view.switch.set_by!r} has the counter {view.switch.counter}, which is "
            "too far ahead to be true; revoke the router that floods it, or restart its agent without its "
            "state file"
        )
    return intent._replace(switch=Switch(latest.counter + 1, view.me, off))


def switch_in_force(
    me: str, flooded: Mapping[str, Switch], reachable: Container[str], records: Records, orders: Orders | None
) -> Switch:
    """The latest of the signed command, and of the switches that routers repeat for earlier releases."""
    latest = switch_of(orders.in_force.get((TE, "")) if orders else None)
    for origin, switch in flooded.items():
        if (
            switch > latest
            and origin in reachable
            and (origin == me or _counts(origin, switch, records, orders))
        ):
            latest = switch
    return latest


def _counts(origin: str, switch: Switch, records: Records, orders: Orders | None) -> bool:
    if orders is None:
        return True
    if orders.operators_only:
        return False
    # Only routers that do not sign are believed about each other.
    author = records.get((switch.set_by, LINKS))
    unsigned = not (records[origin, SWITCH].signer or (author and author.signer))
    return switch.set_by == origin or (unsigned and switch.set_by not in orders.revoked)


def with_latest_switch(intent: Intent, heard: Switch) -> Intent:
    """Each router stores and repeats the latest switch, so that it outlives the router where it was set.

    A counter that leaps is not repeated. It could be too high to outbid, and must end with its NSU.
    """
    if intent.switch < heard and heard.counter <= intent.switch.counter + limits.MAX_SWITCH_STEP:
        return intent._replace(switch=heard)
    return intent


def is_advertised(intent: Intent, view: View, config: AgentConfig) -> bool:
    me = view.topology.routers[view.me]
    links_agree = all(
        link.drained_by_operator
        == (config.interface(link.interface).drained or link.target in intent.drained_neighbors)
        and intent.metric(link.interface, link.target) == (link.metric if link.configured_metric else None)
        for link in me.links
    )
    return links_agree and me.drained == intent.drained and view.switch >= intent.switch
