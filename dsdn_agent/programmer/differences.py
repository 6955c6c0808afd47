"""How two FIBs differ."""

from collections.abc import Mapping
from typing import Any

from dsdn_agent.model.fib import GROUPS, NEXT_HOPS, EntryKey, Fib, Group, Kind, Table, describe_entry

EMPTY: Mapping[Any, Any] = {}


def differing(old: Mapping[Any, Any], new: Mapping[Any, Any]) -> list[Any]:
    """The keys, in order, that only one has or whose values differ."""
    if old is new or old == new:
        return []
    if not old or not new:
        return sorted(old or new)
    return sorted({key for key, _ in old.items() ^ new.items()})


def describe_damage(table: Table, key: Any, confirmed: Fib, found: Fib) -> str:
    if key not in found.get(table, EMPTY):
        return f"{describe_entry(table, key)} is missing"
    return f"{describe_entry(table, key)} {'was changed' if key in confirmed[table] else 'is left over'}"


def _backups(groups: Mapping[int, Group], key: int) -> list[int]:
    """The group's backup, that one's backup, and so on."""
    chain: list[int] = []
    while key in groups and (key := groups[key].backup) and key not in chain:
        chain.append(key)
    return chain


def unused_entries(confirmed: Fib, wanted: Fib) -> list[EntryKey]:
    """Unwanted groups and next hops that nothing else refers to, in an order that they can be deleted in."""
    groups, wanted_groups = confirmed.get(GROUPS, EMPTY), wanted.get(GROUPS, EMPTY)
    # What is as wanted refers only to what is wanted, so the rest is all that needs looking at.
    stale = {key: groups[key] for key in differing(groups, wanted_groups) if key in groups}
    spare_groups = {key for key in stale if key not in wanted_groups}
    if spare_groups:
        for table, entries in confirmed.items():
            if table.kind > Kind.GROUP:
                spare_groups.difference_update(entries.values())
        spare_groups -= {each for key in stale.keys() - spare_groups for each in _backups(groups, key)}
    spare_next_hops = confirmed.get(NEXT_HOPS, EMPTY).keys() - wanted.get(NEXT_HOPS, EMPTY).keys()
    kept = (group for key, group in stale.items() if key not in spare_groups)
    spare_next_hops -= {index for group in kept for index, _ in group.members}
    with_backups_first = sorted(spare_groups, key=lambda key: (-len(_backups(groups, key)), key))
    return [
        *((GROUPS, key) for key in with_backups_first),
        *((NEXT_HOPS, key) for key in sorted(spare_next_hops)),
    ]
