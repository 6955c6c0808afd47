"""What changed from one view to the next, in words."""

from collections.abc import Iterator

from dsdn_agent.model.events import Event
from dsdn_agent.model.nsu import DEMAND, LINKS, PREFIXES, SWITCH, Link, Prefixes, Records, Router
from dsdn_agent.model.view import View
from dsdn_core.text import some

MOST_EVENTS = 20
# Comparing longer lists would hold up the hellos.
MOST_PREFIX_BYTES = 50_000


def describe_changes(old: View, new: View, records: Records, now: float) -> list[Event]:
    found = list(_changes(old, new))
    if len(found) > MOST_EVENTS:
        kind, _, origin, part = found[MOST_EVENTS - 1]
        found[MOST_EVENTS - 1 :] = [(kind, f"{len(found) - MOST_EVENTS + 1} more changes", origin, part)]
    events = []
    for kind, text, origin, part in found:
        record = records.get((origin, part))
        # A first NSU may have waited in a neighbour's database, which says nothing of flooding.
        flooded = record is not None and origin in old.topology.routers
        sent = record.originated_unix if record and flooded else None
        events.append(
            Event(kind, text, origin, record.received_at if record and flooded else now, new.number, sent)
        )
    return events


def _changes(old: View, new: View) -> Iterator[tuple[str, str, str, int]]:
    """Kind, text, origin, and the part that brought the news."""
    if new.topology is not old.topology:
        appeared = sorted(new.topology.known.keys() - old.topology.known.keys())
        if appeared:
            who = appeared[0] if len(appeared) == 1 else f"{len(appeared)} routers"
            yield "topology", f"{who} appeared", appeared[0], LINKS
        for name, router in new.topology.known.items():
            before = old.topology.known.get(name, router)
            if router is not before and (texts := list(_router_changes(before, router))):
                yield "topology", "; ".join(texts), name, LINKS
        for name in sorted(old.topology.routers.keys() - new.topology.routers.keys()):
            yield "topology", f"{name} is unreachable", name, 0
    if new.switch.off != old.switch.off:
        text = f"traffic engineering switched {'off' if new.switch.off else 'on'} at {new.switch.set_by}"
        yield "topology", text, new.switch.set_by, SWITCH
    was, now = old.rules_digest, new.rules_digest
    if was != now:
        yield "topology", "the policies changed" if now else "no policies are in force", new.me, 0
    for name, demand in new.demands.items():
        if name in old.demands and demand.fingerprint != old.demands[name].fingerprint:
            yield "demand", f"demand from {name} changed", name, DEMAND
    if new.prefixes is not old.prefixes:
        for name, prefixes in new.prefixes.items():
            if name in old.prefixes and prefixes is not old.prefixes[name]:
                yield "prefixes", _prefix_change(name, old.prefixes[name], prefixes), name, PREFIXES


def _prefix_change(router: str, old: Prefixes, new: Prefixes) -> str:
    if max(len(each.ipv4) + len(each.ipv6) for each in (old, new)) > MOST_PREFIX_BYTES:
        return f"prefixes of {router} changed: {old.count:,} before, {new.count:,} now"
    before, after = set(old.texts), set(new.texts)
    changes = {"added": sorted(after - before), "withdrawn": sorted(before - after)}
    return f"prefixes of {router} changed: " + "; ".join(
        f"{some(prefixes)} {change}" for change, prefixes in changes.items() if prefixes
    )


def _router_changes(old: Router, new: Router) -> Iterator[str]:
    if new.drained != old.drained:
        yield f"{new.name} {'drained' if new.drained else 'undrained'}"
    elif new.fingerprint != old.fingerprint:
        yield f"settings of {new.name} changed"
    before = {link.key: link for link in old.links if link.up}
    after = {link.key: link for link in new.links if link.up}
    for key, link in (before | after).items():
        if change := _link_change(before.get(key), after.get(key)):
            yield f"link {link.source} to {link.target} ({link.interface}) {change}"


def _link_change(old: Link | None, new: Link | None) -> str | None:
    if old is None or new is None:
        return "up" if new else "down"
    if new.lossy != old.lossy:
        return "loses packets, and is avoided" if new.lossy else "is clean again"
    if new.drained_by_operator != old.drained_by_operator:
        return "drained" if new.drained_by_operator else "undrained"
    if new.capacity_bps != old.capacity_bps:
        return f"now has {new.capacity_bps / 1e6:,g} Mbit/s"
    if new.metric != old.metric:
        return f"now has metric {new.metric}"
    if new.tags != old.tags:
        return f"now has the tags {some(new.tags)}" if new.tags else "now has no tags"
    return "changed" if new.fingerprint != old.fingerprint else None
