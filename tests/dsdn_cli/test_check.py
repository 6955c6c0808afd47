"""Each planted fault is found, at its router and stage, and nothing else is."""

import pytest

from dsdn_cli import check_output as output
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops.check.verdict import NO_ADDRESS, judge
from tests.dsdn_cli.square import METRICS, group_of, hop_of, label, labelled, link_of, prefix, remove, square


def faults(routers):
    return [f"{each.stage} {each.router}: {each.text}" for each in judge(routers, {}).findings]


def test_a_healthy_network_passes():
    report = judge(square(), {})
    assert report.ok
    assert (report.prefix_entries, report.label_entries) == (20, 20)
    assert report.notes == ["Links with no bypass: C → E, E → C"]


@pytest.mark.parametrize("link", ["AB", "BC", "AD", "DC"])
def test_a_link_that_is_simply_down_is_a_note(link):
    report = judge(square(down=link), {})
    assert report.ok
    assert f"Links down: {min(link)} ↔ {max(link)}" in report.notes


def test_a_split_network_fails():
    assert faults(square(down="CE")) == ["view E: it is cut off from A, B, C, D"]


def test_a_missing_label_is_named_once_with_the_routes_that_it_breaks():
    routers = square()
    remove(routers["B"].fib.labels, label=label("BC"))
    assert faults(routers) == ["fib B: label 123 has no entry; this breaks A → C, A → D, A → E and 2 more"]


@pytest.mark.parametrize("protected", [True, False])
@pytest.mark.parametrize("link", [each for pair in METRICS for each in (pair, pair[::-1])])
def test_no_label_can_go_missing_unseen(link, protected):
    routers = square()
    remove(routers[link[0]].fib.labels, label=label(link, protected))
    (fault,) = faults(routers)
    assert fault.startswith(f"fib {link[0]}: label {label(link, protected)} has no entry")


def test_a_label_that_leaves_by_the_wrong_link():
    routers = square()
    hop_of(routers["C"].fib, label("CE")).interface = "toD"
    found = faults(routers)
    assert "fib C: label 135 leads to D, not to E" in found
    assert "fib A: the route for 10.0.4.0/24 (E) ends at D, by labels 123 135" in found


def test_a_route_that_stops_short():
    routers = square()
    hop_of(routers["A"].fib, prefix("E")).push.pop()
    assert faults(routers) == ["fib A: the route for 10.0.4.0/24 (E) ends at C, by labels 123"]


def test_a_backup_that_stops_short():
    routers = square()
    hop_of(routers["A"].fib, prefix("C"), backup=True).push.pop()
    assert faults(routers) == ["fib A: the backup for 10.0.2.0/24 (C) ends at D, by labels none"]


def test_every_member_of_a_group_is_followed():
    routers = square()
    fib = routers["A"].fib
    group_of(fib, prefix("C")).members.add(next_hop=hop_of(fib, prefix("B")).index, weight=1)
    assert faults(routers) == ["fib A: the route for 10.0.2.0/24 (C) ends at B, by labels none"]


def test_a_bypass_that_stops_short():
    routers = square()
    hop_of(routers["B"].fib, label("BC"), backup=True).push.pop()
    assert faults(routers) == ["fib B: the bypass of label 123 leads to D, not to C"]


def test_a_bypass_that_was_planned_and_is_not_there():
    routers = square()
    group_of(routers["B"].fib, label("BC")).backup = 0
    assert faults(routers) == ["fib B: label 123 lacks the bypass that was planned for toC"]


def test_a_bypass_over_its_own_link():
    routers = square()
    fib = routers["B"].fib
    group_of(fib, label("BC")).backup = group_of(fib, label("BC", protected=False)).id
    assert "fib B: the bypass of label 123 leaves by toC, the link it protects" in faults(routers)


def test_the_bypass_of_a_dead_link_is_still_followed():
    routers = square(down="BC")
    hop_of(routers["B"].fib, label("BC"), backup=True).push.pop()
    assert faults(routers) == ["fib B: the bypass of label 123 leads to D, not to C"]


def test_a_route_over_a_dead_link():
    routers = square(down="BC")
    hop = hop_of(routers["A"].fib, prefix("C"))
    hop.interface, hop.push[:] = "toB", [label("BC")]
    assert faults(routers) == ["fib A: it still sends over B → C (toC), which is down; this breaks A → C"]


@pytest.mark.parametrize("grows", [False, True])
def test_a_loop_ends_the_walk(grows):
    routers = square()
    hop_of(routers["C"].fib, label("CE")).push[:] = [label("EC")] * (1 + grows)
    hop_of(routers["E"].fib, label("EC")).push[:] = [label("CE")]
    found = faults(routers)
    assert found
    assert all("is part of a loop" in fault for fault in found)


def test_a_sublabel_pair_and_its_bypass():
    routers = square()
    fib = routers["B"].fib
    fib.next_hops.add(index=90, interface="toC", pop=True, push=[label("CE")])
    detour = fib.next_hops.add(index=91, interface="toA", pop=True)
    detour.push[:] = [label("AD", False), label("DC", False), label("CE")]
    fib.groups.add(id=90, backup=91).members.add(next_hop=90, weight=1)
    fib.groups.add(id=91).members.add(next_hop=91, weight=1)
    fib.labels.add(label=5000, group=90)
    hop_of(routers["A"].fib, prefix("E")).push[:] = [5000]
    assert faults(routers) == []
    detour.push.pop()
    assert faults(routers) == ["fib B: the bypass of label 5000 leads to C, not to E"]


def round_b(routers):
    """What D sends to C through A and B, if B fails."""
    state = routers["A"]
    state.fib.next_hops.add(index=90, interface="toB")
    detour = state.fib.next_hops.add(index=91, interface="toD", pop=True, push=[label("DC", False)])
    state.fib.groups.add(id=90, backup=91).members.add(next_hop=90, weight=1)
    state.fib.groups.add(id=91).members.add(next_hop=91, weight=1)
    state.fib.two_labels.add(label=label("AB"), second=label("BC"), group=90)
    state.bypasses.bypasses[0].node_bypasses.add(target="C", path=labelled("ADC", protected=False))
    hop_of(routers["D"].fib, prefix("C")).interface = "toA"
    hop_of(routers["D"].fib, prefix("C")).push[:] = [label("AB"), label("BC")]
    return state.fib, detour


def test_a_bypass_round_a_router_must_be_there_and_lead_where_that_router_would():
    fib, detour = round_b(routers := square())
    assert faults(routers) == []
    detour.push.pop()
    assert faults(routers) == ["fib A: the bypass of labels 112 123 leads to D, not to C"]
    fib.groups[-2].backup = 0
    assert faults(routers) == ["fib A: labels 112 123 have no bypass round B"]
    fib.two_labels.pop()
    assert faults(routers) == ["fib A: label 112 lacks the bypass round B to C"]


def test_a_walk_takes_the_entry_for_two_labels():
    fib, _ = round_b(routers := square())
    fib.next_hops[-2].pop = True
    assert "fib D: the route for 10.0.2.0/24 (C) ends at B, by labels 112 123" in faults(routers)


def test_dangling_references():
    routers = square()
    group_of(routers["A"].fib, prefix("B")).members[0].next_hop = 77
    routers["E"].fib.prefixes[0].group = 78
    hop_of(routers["D"].fib, prefix("A")).interface = "eth9"
    assert faults(routers) == [
        "fib A: next hop 77 is missing; this breaks A → B",
        "fib D: a next hop leaves by eth9, where no link is known; this breaks D → A",
        "fib E: group 78 is missing; this breaks E → A",
    ]


def test_a_prefix_with_no_route():
    routers = square()
    remove(routers["A"].fib.prefixes, prefix=prefix("E"))
    assert faults(routers) == ["fib A: it has no route for E's 10.0.4.0/24 (default)"]


def test_a_class_with_no_routes():
    routers = square()
    routers["E"].paths.routes[0].traffic_class = "realtime"
    assert faults(routers)[0] == "fib E: it has no route for A's 10.0.0.0/24 (realtime)"


def test_a_destination_past_the_label_limit_is_the_placement_s_fault():
    routers = square()
    remove(routers["A"].fib.prefixes, prefix=prefix("E"))
    route = routers["A"].paths.routes[-1]
    route.note = "too many hops"
    route.ClearField("paths")
    assert faults(routers) == ["placement A: it cannot reach E: too many hops"]


def test_a_route_for_a_withdrawn_prefix():
    routers = square()
    fib = routers["A"].fib
    fib.prefixes.add(prefix="192.0.2.0/24", traffic_class="default", group=fib.prefixes[0].group)
    assert faults(routers) == ["fib A: it has a route for 192.0.2.0/24, which no router advertises"]


def test_a_shared_prefix_may_lead_to_any_owner_in_any_spelling():
    routers = square()
    for name, state in routers.items():
        for node in state.view.nodes:
            if node.name in "AE":
                node.prefixes.append("2001:db8::/32")
        if name not in "AE":
            group = group_of(state.fib, prefix("E" if name == "C" else "A")).id
            state.fib.prefixes.add(prefix="2001:0DB8:0::/32", traffic_class="default", group=group)
    assert faults(routers) == []


def test_views_that_differ_say_how():
    routers = square()
    routers["D"].status.view_digest = "other"
    assert faults(routers) == ["view D: its view has the same links as A's, but other demand or settings"]
    link_of(routers["D"].view, "BC").metric = 99
    assert faults(routers) == [
        "view D: B's toC is up (metric 99, 1 Gbit/s) in its view, and up (metric 10, 1 Gbit/s) in A's"
    ]


def test_the_odd_placement_out_is_blamed():
    routers = square()
    routers["A"].status.placement_digest = "other"
    routers["B"].status.placement_digest = ""
    routers["B"].status.topology_settled = False
    assert faults(routers) == [
        "placement A: from the same view it computed other (dsdn 1) where others computed placed",
        "placement B: its solver has not answered for the present topology",
    ]


def busy_square():
    """Each router is at another moment of a demand that keeps changing."""
    routers = square()
    for name, state in routers.items():
        state.status.view_digest, state.status.placement_digest, state.status.settled = name, "", False
        state.status.recent_placements["earlier"] = "placed"
    return routers


def test_moving_demand_is_no_fault_for_routers_that_agreed_a_moment_ago():
    assert judge(busy_square(), {}, agreed_lately=set("ABCDE")).ok
    for stuck in "ABCDE":
        findings = judge(busy_square(), {}, set("ABCDE") - {stuck}).findings
        assert [each[:2] for each in findings] == [("view", stuck)]


def test_moving_demand_hides_neither_a_wrong_link_nor_a_wrong_placement():
    routers = busy_square()
    link_of(routers["D"].view, "BC").metric = 99
    routers["C"].status.recent_placements["earlier"] = "other"
    findings = judge(routers, {}, set("ABCDE")).findings
    assert [each[:2] for each in findings] == [("view", "D"), ("placement", "C")]


def test_a_placement_that_could_not_be_compared_is_admitted():
    routers = busy_square()
    routers["C"].status.recent_placements.clear()
    assert judge(routers, {}, set("ABCDE")).notes[-1].endswith("with the same version, as C")


def test_a_solver_of_another_version_is_a_note_and_hides_no_disagreement_within_a_version():
    routers = square()
    notice = "cannot model C: waterfill there is version 2, not 1, so links may get more traffic than planned"
    for name in "AB":
        routers[name].view.nodes["AB".index(name)].algorithm.version = 1
        routers[name].status.placement_digest = "older"
        routers[name].status.problems.add(stage="placement", text=notice)
    report = judge(routers, {})
    assert report.ok and f"A: {notice}" in report.notes
    routers["E"].status.placement_digest = "older"
    assert [each[:2] for each in judge(routers, {}).findings] == [("placement", "E")]


def test_an_old_disagreement_is_forgotten_once_the_present_placements_match():
    routers = square()
    for name, state in routers.items():
        state.status.recent_placements["earlier"] = name
    assert faults(routers) == []


def test_adjacencies():
    routers = square()
    routers["E"].neighbors.neighbors[0].state = "down"
    routers["E"].neighbors.neighbors[0].reason = "no hellos"
    routers["A"].neighbors.neighbors[0].state = "connecting"
    routers["A"].neighbors.neighbors[0].reason = "bad certificate"
    assert faults(routers) == [
        "adjacency A: toB to B is not coming up: bad certificate",
        "adjacency C: toE to E is up here, and down there: no hellos",
    ]


def test_what_agents_report_is_listed_in_the_order_of_the_stages():
    routers = square()
    routers["A"].status.problems.add(stage="mtu", text="toB is too small")
    routers["E"].status.problems.add(stage="gnmi", text="the stream is dead")
    routers["B"].status.topology_settled = False
    routers["B"].status.fib_pending = 3
    routers["C"] = routers["C"]._replace(fib=None, fib_error="refused")
    assert faults(routers) == [
        "adjacency E: the stream is dead",
        "fib B: it has not finished programming: 3 operations pending",
        "fib C: its FIB could not be read: refused",
        "mtu A: toB is too small",
    ]


def test_a_refused_reload_is_a_note():
    routers = square()
    routers["A"].status.problems.add(stage="config", text="line 3 is wrong")
    report = judge(routers, {})
    assert report.ok
    assert "A: line 3 is wrong" in report.notes


def test_routers_that_were_not_read_fail_the_check_and_are_blamed_for_nothing():
    routers = square()
    del routers["B"], routers["C"]
    report = judge(routers, {"B": "refused"})
    assert (report.ok, report.findings) == (False, [])
    assert report.unread == {"B": "refused", "C": NO_ADDRESS}
    assert "FAILED: 2 routers not read." in output.to_lines(report)[-1]


def test_reading_no_router_is_no_success():
    assert not judge({}, {"unix:/gone": "refused"}).ok


def from_a_alone(**others):
    state = square()["A"]
    for name in "BCDE":
        state.status.others.add(router=name, **{"state": "reporting", **others.get(name, {})})
    return judge({"A": state}, {})


def test_one_agent_passes_a_healthy_network_and_says_what_it_could_not_see():
    report = from_a_alone(E={"state": "not reporting"}, B={"warnings": [{"stage": "config", "text": "odd"}]})
    assert report.ok and report.flooded == list(report.unread) == list("BCDE")
    assert [note.partition(".")[0] for note in report.notes] == [
        "B: odd",
        "Judged by the health that they flood: B, C, D",
        "Of a release that floods no health: E",
    ]


def test_one_agent_fails_for_a_fault_anywhere_and_for_a_router_that_is_cut_off():
    report = from_a_alone(
        C={"problems": [{"stage": "certificate", "text": "expired"}]}, E={"state": "unreachable"}
    )
    assert [each[:2] for each in report.findings] == [("certificate", "C"), ("view", "E")]


def test_demand_that_does_not_fit_is_in_the_verdict():
    lines = output.to_lines(from_a_alone(C={"unplaced_bps": 2 * 10**9}))
    assert "Demand that does not fit: from C" in lines[0]
    assert "But 2 Gbit/s of demand does not fit." in lines[-1]


def test_flooded_health_does_not_excuse_an_agent_that_was_asked_and_is_silent():
    state = square()["A"]
    state.status.others.extend(pb.Status.Other(router=name, state="reporting") for name in "BCDE")
    assert judge({"A": state}, {"B": "refused"}).unjudged == {"B": "refused"}
