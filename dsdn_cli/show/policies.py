"""`dsdn show policies` as tables."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import get_args

from dsdn_agent.model.trust import spoken
from dsdn_cli.show.tables import policy_state
from dsdn_cli.terminal import BAD, DIM, GOOD, WARN, Cell, Styled, Table
from dsdn_core.policies.verdict import State
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import phrases

Routers = Sequence[pb.PolicyTable.Row]


def policies(table: pb.PolicyTable) -> list[Table]:
    routers = table.routers
    if not any(row.editions for row in routers):
        return []
    unmet: list[list[Cell]] = [
        [
            flow.policy.name,
            flow.source,
            flow.prefix or flow.target,
            flow.traffic_class,
            policy_state(flow.policy.state),
            flow.policy.reason,
        ]
        for row in routers
        for flow in row.unmet
    ]
    notes = list(dict.fromkeys(text for row in routers for text in row.doubts))
    if old := sorted({name for row in routers for name in row.not_obeying}):
        notes.append(f"of an earlier release, and not obeying: {phrases.some(old, most=20)}")
    return [
        _editions(routers),
        _counts(routers),
        Table(["policy", "source", "destination", "class", "state", "why"], unmet, "Not met"),
        Table(["warning"], [[Styled(text, WARN)] for text in notes]),
    ]


def _editions(routers: Routers) -> Table:
    editions = {each.label: each for row in routers for each in row.editions}
    lost = {each.label for row in routers for each in row.editions if each.lost}
    rows: list[list[Cell]] = []
    for each in sorted(editions.values(), key=lambda each: (each.version, each.label not in lost)):
        if holders := [row.router for row in routers if row.in_force == each.label]:
            state = Styled("suspended", WARN) if each.off else Styled("in force", GOOD)
        else:
            state = Styled("overruled", BAD) if each.label in lost else Styled("replaced", DIM)
        applied = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(each.applied_unix))
        rows.append([each.label, spoken(each.author), applied, state, _named(holders, routers)])
    return Table(["version", "author", "applied", "state", "at"], rows)


def _counts(routers: Routers) -> Table:
    found = defaultdict(list)
    for row in routers:
        for each in row.policies:
            found[each.name].append(each)
    states = get_args(State)
    rows: list[list[Cell]] = [
        [name, *(sum(getattr(each, state) for each in counts) or "" for state in states)]
        for name, counts in found.items()
    ]
    title = f"Flows from {_named([row.router for row in routers], routers)}"
    return Table(["policy", *(f"{state}>" for state in states)], rows, title)


def _named(names: list[str], routers: Routers) -> str:
    return f"all {len(names)} routers" if len(names) == len(routers) > 1 else phrases.some(names)
