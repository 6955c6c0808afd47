"""The requests of `dsdn forget` that are in the network."""

from collections.abc import Iterable

from dsdn_agent.model.nsu import Forget, Records, health_of
from dsdn_agent.model.trust import FORGET, Orders


def forget_requests(routers: Iterable[str], records: Records, orders: Orders | None) -> dict[Forget, str]:
    """Each with its author. Operators sign theirs as commands, and a router's are in its health."""
    requests = {
        Forget(each.counter, *each.subject.split("\0")): each.author
        for each in (orders.fresh if orders else ())
        if each.kind == FORGET
    }
    for name in () if orders and orders.operators_only else routers:
        if health := health_of(name, records):
            requests |= dict.fromkeys(health.forget, name)
    return requests
