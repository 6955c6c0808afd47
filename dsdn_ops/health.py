"""What is wrong anywhere in the network, from the statuses of one agent or more."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator

from dsdn_core.proto.debug_pb2 import Status, TableRequest
from dsdn_core.versions import is_version_notice

WHOLE_NETWORK = TableRequest(whole_network=True)

REPORTING = "reporting"
NOT_REPORTING = "not reporting"
UNREACHABLE = "unreachable"
RETIRED = "retired"
REVOKED = "revoked"
# Where agents differ on a router, the one that hears most of it knows best.
_STATES = (RETIRED, UNREACHABLE, REVOKED, NOT_REPORTING, REPORTING)

Health = Status | Status.Other


def others(statuses: Iterable[Status]) -> dict[str, Status.Other]:
    """The routers that were not asked themselves, by name."""
    asked = list(statuses)
    rows = sorted((row for status in asked for row in status.others), key=_standing)
    names = {status.router for status in asked}
    return {row.router: row for row in rows if row.router not in names and row.state != RETIRED}


def revoked(statuses: Iterable[Status]) -> set[str]:
    """By the word of most agents, since one that was taken over may say anything."""
    asked = list(statuses)
    votes = Counter(name for status in asked for name in set(status.revoked))
    voters = {status.router for status in asked}
    return {name for name, count in votes.items() if 2 * count > len(voters - {name})}


def without_repeats(statuses: Iterable[Status]) -> list[Status]:
    """Copies, of which only the first tells of the routers that were not asked."""
    copies = [copy.deepcopy(status) for status in statuses]
    rows = [copy.deepcopy(row) for row in others(copies).values()]
    for status in copies:
        status.ClearField("others")
    copies[0].others.extend(rows)
    return copies


def problems(health: Health) -> Iterator[Status.Problem]:
    """Those that may lose traffic."""
    if isinstance(health, Status.Other) and health.state == UNREACHABLE:
        text = "it cannot be reached; restore it or its links, or if it is gone for good, `dsdn forget` it"
        yield Status.Problem(stage="view", text=text)
    yield from (each for each in health.problems if not _is_harmless(each))


def warnings(health: Health) -> Iterator[Status.Problem]:
    yield from (each for each in health.problems if _is_harmless(each))
    yield from health.warnings


def _is_harmless(problem: Status.Problem) -> bool:
    # An agent that refuses a new config goes on with the last good one.
    return problem.stage == "config" or is_version_notice(problem.text)


def _standing(row: Status.Other) -> tuple[str, int]:
    return row.router, _STATES.index(row.state) if row.state in _STATES else len(_STATES)
