"""What the FIB says about our links."""

from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, Fib
from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.routing import Routing
from dsdn_agent.programmer.reconciler import Reconciler


def label_interfaces(fib: Fib) -> frozenset[str]:
    """The interfaces that label entries lead to."""
    next_hops = fib.get(NEXT_HOPS, {})
    groups = filter(None, map(fib.get(GROUPS, {}).get, fib.get(LABELS, {}).values()))
    return frozenset(
        next_hops[index].interface for group in groups for index, _ in group.members if index in next_hops
    )


def ready_links(routing: Routing, reconciler: Reconciler) -> frozenset[str]:
    """The links that are not yet advertised, and whose labels the router has confirmed."""
    waiting = [link for link in routing.view.own_links.values() if link.usable and not link.advertised]
    return frozenset(link.interface for link in waiting if _is_labelled(link, reconciler))


def unlabelled_links(routing: Routing, reconciler: Reconciler) -> frozenset[str]:
    """The links that are advertised, though the router has lost or refused a label of theirs."""
    advertised = [link for link in routing.view.own_links.values() if link.advertised]
    return frozenset(link.interface for link in advertised if not _is_labelled(link, reconciler))


def _is_labelled(link: OwnLink, reconciler: Reconciler) -> bool:
    return reconciler.holds(LABELS, link.protected_label) and reconciler.holds(LABELS, link.unprotected_label)
