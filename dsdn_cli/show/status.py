"""The statuses of agents, and the flooded health of the other routers, as tables for people."""

from collections.abc import Sequence

from dsdn_cli.terminal import BAD, GOOD, WARN, Cell, Styled, Table
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import health, phrases

DIGEST_CHARACTERS = 8
WITHDRAWN_NAMED = 5


def status(statuses: Sequence[pb.Status]) -> list[Table]:
    headings = "router,state,view,placement,algorithm,routers>,links>,FIB writes>,pending>,loop lag>,uptime>"
    rows: list[list[Cell]] = [
        [
            each.router,
            _health(each),
            each.view_digest[:DIGEST_CHARACTERS],
            each.placement_digest[:DIGEST_CHARACTERS] or Styled("due", WARN),
            each.algorithm,
            each.routers,
            each.links,
            each.fib_writes,
            each.fib_pending or "",
            f"{each.max_loop_lag_seconds * 1000:.0f} ms",
            phrases.duration(each.uptime_seconds),
            each.version,
        ]
        for each in statuses
    ]
    others = health.others(statuses).values()
    everyone: list[health.Health] = [*statuses, *others]
    flooded: list[list[Cell]] = [[each.router, _flooded_state(each), each.version] for each in others]
    problems: list[list[Cell]] = [
        [each.router, problem.stage, Styled(problem.text, BAD)]
        for each in everyone
        for problem in health.problems(each)
    ]
    warnings: list[list[Cell]] = [
        [each.router, warning.stage, Styled(warning.text, WARN)]
        for each in everyone
        for warning in health.warnings(each)
    ]
    unplaced: list[list[Cell]] = [
        [each.router, Styled(phrases.rate(each.unplaced_bps), WARN)] for each in everyone if each.unplaced_bps
    ]
    withdrawn: list[list[Cell]] = [
        [each.router, Styled(_withdrawn(each), WARN)] for each in statuses if each.withdrawn_prefix_count
    ]
    return [
        Table([*headings.split(","), "version"], rows),
        Table(["router", "state", "version"], flooded, "Not asked, but known by what they flood"),
        Table(["router", "stage", "problem"], problems),
        Table(["router", "stage", "warning"], warnings),
        Table(["router", "demand that does not fit>"], unplaced),
        Table(["router", "listed prefixes that have no route, and are withdrawn"], withdrawn),
    ]


def _withdrawn(status: pb.Status) -> str:
    named = status.withdrawn_prefixes[:WITHDRAWN_NAMED]
    more = status.withdrawn_prefix_count - len(named)
    return ", ".join(named) + (f" and {more:,} more" if more else "")


def _health(status: pb.Status) -> Styled:
    if status.problems:
        return Styled("degraded", BAD)
    if status.settled:
        return Styled("settled", GOOD)
    return Styled("following demand", GOOD) if status.topology_settled else Styled("converging", WARN)


def _flooded_state(other: pb.Status.Other) -> Styled:
    if other.state == health.REPORTING:
        return Styled("degraded", BAD) if other.problems else Styled("healthy", GOOD)
    if other.state == health.NOT_REPORTING:
        return Styled("unknown: its release floods no health", WARN)
    return Styled(other.state, BAD)
