"""From the state of the routers to a report."""

from collections.abc import Collection, Iterator, Mapping

from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import health, phrases
from dsdn_ops import view as views
from dsdn_ops.check import agreement
from dsdn_ops.check.forwarding import ForwardingCheck
from dsdn_ops.check.model import STAGES, Finding, Report, RouterState

NO_ADDRESS = "no agent that answers is this router's; give its address with --target"
FLOODED = {
    health.REPORTING: "it is judged by the health that it floods",
    health.NOT_REPORTING: "it is of a release that floods no health",
}
MOST_WARNINGS = 20


def judge(
    routers: Mapping[str, RouterState], unread: Mapping[str, str], agreed_lately: Collection[str] = ()
) -> Report:
    """`agreed_lately` are the routers that were with the majority at some moment of this check."""
    report = Report(routers=list(routers), unread=dict(unread))
    if not routers:
        return report
    common = agreement.reference(routers, agreed_lately).view
    statuses = [state.status for state in routers.values()]
    others = {name: each for name, each in health.others(statuses).items() if name not in unread}
    everyone: list[health.Health] = [*statuses, *others.values()]
    report.flooded = [name for name, each in others.items() if each.state in FLOODED]
    report.unread |= {name: FLOODED[others[name].state] for name in report.flooded}
    report.unplaced_bps = sum(each.unplaced_bps for each in everyone)
    for state in routers.values():
        for name in sorted(views.reachable_routers(state.view) - routers.keys() - others.keys()):
            report.unread.setdefault(name, NO_ADDRESS)
        if state.fib is not None:
            report.prefix_entries += len(state.fib.prefixes)
            report.label_entries += len(state.fib.labels) + len(state.fib.two_labels)
    findings = [
        *agreement.own_problems(everyone),
        *agreement.adjacencies(routers),
        *agreement.same_view(routers, agreed_lately),
        *agreement.same_placement(routers),
        *agreement.unfinished(routers),
        *fib_differences(routers),
        *ForwardingCheck(routers, common).run(),
    ]
    report.findings = in_order(findings)
    report.notes = [
        *_warnings(everyone),
        *_signature_notes(statuses),
        *_view_notes(common),
        *_policy_notes([state.view for state in routers.values()]),
        *_router_notes(routers),
        *_flooded_notes(others),
    ]
    uncompared = [name for name, answers in agreement.shared_answers(routers).items() if not answers]
    if uncompared and report.ok and len(routers) > 1:
        names = phrases.some(uncompared)
        report.notes.append(f"No router has lately solved the same view, with the same version, as {names}")
    return report


def fib_differences(routers: Mapping[str, RouterState]) -> list[Finding]:
    return [
        Finding("fib", name, f"{text} (changed behind the agent's back; it repairs this now)")
        for name, state in routers.items()
        if state.fib is not None
        for text in state.fib.differences
    ]


def in_order(findings: list[Finding]) -> list[Finding]:
    return sorted(dict.fromkeys(findings), key=lambda each: (STAGES.index(each.stage), each.router))


def _warnings(routers: list[health.Health]) -> Iterator[str]:
    texts = [f"{router.router}: {each.text}" for router in routers for each in health.warnings(router)]
    yield from texts[:MOST_WARNINGS]
    if len(texts) > MOST_WARNINGS:
        yield f"`dsdn show status` has {phrases.count(len(texts) - MOST_WARNINGS, 'more warning')}"


def _flooded_notes(others: Mapping[str, pb.Status.Other]) -> Iterator[str]:
    if short := [name for name, each in others.items() if each.unplaced_bps]:
        yield f"Demand that does not fit: from {phrases.some(short)}"
    if reporting := [name for name, each in others.items() if each.state == health.REPORTING]:
        yield (
            f"Judged by the health that they flood: {phrases.some(reporting)}. Reading them with --target "
            "would also follow labels through their FIBs, compare placements, and list links with no bypass"
        )
    if silent := [name for name, each in others.items() if each.state == health.NOT_REPORTING]:
        yield (
            f"Of a release that floods no health: {phrases.some(silent)}. Only their links and the probes "
            "that cross them are checked, unless they are read with --target"
        )


def _signature_notes(statuses: list[pb.Status]) -> Iterator[str]:
    if unsigned := {name for status in statuses for name in status.unsigned_routers}:
        yield f"Not signing yet, so others can speak for them: {phrases.some(sorted(unsigned))}"
    if revoked := health.revoked(statuses):
        yield f"Revoked: {phrases.some(sorted(revoked))}"


def _view_notes(view: views.View) -> Iterator[str]:
    if view.te_off:
        yield "TE is off: all traffic takes shortest paths (`dsdn te on` ends that)"
    lists = {
        "Unreachable": {node.name for node in view.nodes if not node.reachable},
        "Links down": {_both_ways(link) for link in view.links if not link.up},
        "Routers drained": views.drained_routers(view),
        "Links drained": {_both_ways(link) for link in view.links if link.drained},
        "Metrics set by command": {_both_ways(link) for link in view.links if link.configured_metric},
        "Links full": {views.link_name(link) for link in view.links if views.utilisation(link) >= 0.99},
    }
    yield from (f"{what}: {phrases.some(sorted(names))}" for what, names in lists.items() if names)


def _policy_notes(held: list[views.View]) -> Iterator[str]:
    if (view := next((each for each in held if each.HasField("policies")), None)) is None:
        return
    if view.policies.off:
        yield "The policies are suspended (`dsdn policy on` ends that)"
        return
    yield from view.policy_doubts
    if old := [node.name for node in view.nodes if node.reachable and not node.obeys_policies]:
        yield f"Of an earlier release, and not obeying the policies: {phrases.some(sorted(old))}"


def _router_notes(routers: Mapping[str, RouterState]) -> Iterator[str]:
    damped, unprotected, probed_out, dropped, unplaced = set(), set(), set(), set(), set()
    for name, state in routers.items():
        damped |= {f"{name} → {row.neighbor}" for row in state.neighbors.neighbors if row.state == "damped"}
        unprotected |= {f"{name} → {row.neighbor}" for row in state.bypasses.bypasses if not row.paths}
        probed_out |= {phrases.route(row.path.routers) for row in state.paths.failed}
        dropped |= {row.policy.name for row in state.routes if row.policy.state == "dropped"}
        unplaced |= {
            f"{name} → {row.target}"
            for row in state.paths.routes
            if row.origin == "te" and row.allocated_bps < 0.99 * row.demand_bps
        }
    lists = {
        "Held out for flapping": damped,
        "Paths that fail their probes": probed_out,
        "Policies that drop traffic": dropped,
        "Demand that does not fit": unplaced,
        "Links with no bypass": unprotected,
    }
    yield from (f"{what}: {phrases.some(sorted(names))}" for what, names in lists.items() if names)


def _both_ways(link: views.Link) -> str:
    return " ↔ ".join(sorted((link.source, link.target)))
