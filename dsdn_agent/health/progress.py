"""How far this router has got with the present view."""

from dsdn_agent.bus import Bus

# Less than this share of the demand is rounding.
NEGLIGIBLE = 0.001


def is_topology_settled(bus: Bus) -> bool:
    """What is programmed was solved for the present links and prefixes; demand may have moved since."""
    view, fib = bus.view.value, bus.fib.value
    routing = fib.programmed
    if view is None or view.missing or routing is None or routing.placement is None:
        return False
    solved_for = routing.placement.view_fingerprint, routing.placement.te_off
    two_way = {link.interface for link in view.topology.leaving[view.me]}
    adjacent = {name for name, each in (bus.adjacencies.value or {}).items() if each.usable}
    return (
        solved_for == (view.fingerprint, view.switch.off)
        and routing.view.topology is view.topology
        and routing.view.prefixes is view.prefixes
        and routing.view.policies is view.policies
        and view.rules_digest == (rules.digest if (rules := bus.policies.value.rules) else "")
        and two_way == adjacent
        and fib.connected
        and not fib.refused
    )


def is_settled(bus: Bus) -> bool:
    routing, fib = bus.routing.value, bus.fib.value
    current = routing is not None and routing.final and routing.view is bus.view.value
    return current and fib.programmed is routing and not fib.pending and is_topology_settled(bus)


def unplaced_bps(bus: Bus) -> int:
    """Of the demand that starts here, what does not fit."""
    placement = bus.placement.value
    if placement is None or not any(placement.unplaced_bps.values()):
        return 0
    unplaced = sum(placement.unplaced_bps.values())
    demand = sum(flow.demand_bps for flow in placement.flows.values())
    return unplaced if unplaced > NEGLIGIBLE * demand else 0
