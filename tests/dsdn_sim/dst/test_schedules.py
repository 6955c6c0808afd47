"""The quick set of simulated schedules, and proof that the harness can fail."""

import os
import subprocess
import sys
from collections import Counter

import pytest

from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.exchange.origination import OwnPart
from dsdn_agent.exchange.port import Port
from dsdn_agent.local_state.counters import Counters
from dsdn_agent.pathing import node_bypasses, path_finder
from dsdn_agent.pathing.labels import label_stack
from dsdn_agent.pathing.policy_planner import PolicyPlanner
from dsdn_agent.pathing.probes import Prober
from dsdn_agent.pathing.schedule import PlanSchedule
from dsdn_agent.policy.book import PolicyBook
from dsdn_agent.programmer.entries import Entries
from dsdn_agent.programmer.reconciler import Reconciler
from dsdn_agent.statedb.own_links import OwnLinks
from dsdn_agent.trust.verifier import Verifier
from dsdn_core.policies.model import Policy
from dsdn_sim.dst import faults, schedule, world
from dsdn_sim.dst.schedule import run_schedule


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_no_schedule_breaks_a_rule(first):
    failures = [str(failure) for seed in range(first, first + 10) if (failure := run_schedule(seed))]
    assert not failures, "\n".join(failures)


def test_a_seed_replays_the_same_events_in_another_process():
    events = []
    assert run_schedule(7, log=events.append) is None
    replay = subprocess.run(
        [sys.executable, "-m", "dsdn_lab.dst", "--replay", "7"],
        env={**os.environ, "PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert replay.stdout.splitlines() == [*events, "no violation"]


def forget_to_relay(patch):
    install = Flooder._install

    def install_quietly(self, nsu, arrival, now):
        peers, self._peers = self._peers, {} if arrival.peer else self._peers
        install(self, nsu, arrival, now)
        self._peers = peers

    patch.setattr(Flooder, "_install", install_quietly)


def skip_the_sync(patch):
    patch.setattr(Flooder, "_compare", lambda *_: None)


def never_outbid_our_old_self(patch):
    patch.setattr(OwnPart, "outbid", lambda *_: None)


def program_from_half_a_view(patch):
    patch.setattr(PlanSchedule, "_holds", lambda *_: False)


def forget_our_links_on_restart(patch):
    patch.setattr(Port, "restore", lambda *_: None)


def skip_the_read_back(patch):
    connected = Reconciler.connected
    patch.setattr(Reconciler, "connected", lambda self, found, _: connected(self, {}))


def take_a_refusal_for_success(patch):
    finished = Reconciler.finished
    patch.setattr(
        Reconciler, "finished", lambda self, number, _, now, **__: finished(self, number, None, now)
    )


def overlook_what_is_in_flight(patch):
    needs_write = Reconciler._needs_write

    def differs_from_confirmed(self, table, key, value):
        return value != self.confirmed[table].get(key) and needs_write(self, table, key, value)

    patch.setattr(Reconciler, "_needs_write", differs_from_confirmed)


def write_groups_before_next_hops(patch):
    changes = Reconciler._changes
    patch.setattr(Reconciler, "_changes", lambda self: reversed(list(changes(self))))


def protect_the_bypasses(patch):
    patch.setattr(path_finder, "label_stack", lambda topology, hops, _: label_stack(topology, hops))


def forget_a_dead_routers_labels(patch):
    links_by_target = node_bypasses._links_by_target

    def while_it_lives(view, neighbor):
        return links_by_target(view, neighbor) if neighbor.name in view.topology.routers else {}

    patch.setattr(world, "_SHARES_WITH_NODE_BYPASSES", [1])
    patch.setattr(schedule, "_SIZES", {5: 1})
    patch.setattr(faults, "FAULTS", [faults.stream_reset])
    patch.setattr(node_bypasses, "_links_by_target", while_it_lives)


def trust_the_state_file_for_labels(patch):
    update = OwnLinks.update

    def as_if_all_were_there(self, config, interfaces, adjacencies, fib, *rest):
        if fib.inherited is not None:
            fib = fib._replace(inherited=fib.inherited.union(self.links))
        update(self, config, interfaces, adjacencies, fib, *rest)

    patch.setattr(faults, "FAULTS", [faults.reboot])
    patch.setattr(OwnLinks, "update", as_if_all_were_there)


def take_a_rib_answer_for_success(patch):
    is_stalled = Reconciler.is_stalled

    def and_forget(self, now):
        stalled = is_stalled(self, now)
        self.overdue, self._overdue_ids = {}, {}
        return stalled

    patch.setattr(Reconciler, "is_stalled", and_forget)


def leave_the_bypass_to_the_plan(patch):
    patch.setattr(faults, "FAULTS", [faults.busy_agent])
    patch.setattr(Entries, "bypassing", lambda self, dead: self.fib)


def never_probe_a_failed_path_again(patch):
    patch.setattr(faults, "FAULTS", [faults.failed_probes])
    patch.setattr(Prober, "returned", lambda self, hops: self._silent.pop(hops, None))


def forget_our_own_traffic(patch):
    own_traffic = Counters.own_traffic
    patch.setattr(world, "MEASURING", 1)
    patch.setattr(Counters, "own_traffic", lambda *args: own_traffic(*args)._replace(by_interface=Counter()))


def take_any_nsu(patch):
    patch.setattr(schedule, "SIGNING_DIGIT", 0)
    patch.setattr(Verifier, "check_nsu", lambda self, nsu, raw: self.credentials.certificate)


def take_any_command(patch):
    patch.setattr(schedule, "SIGNING_DIGIT", 0)
    patch.setattr(Verifier, "check_command", lambda *_: False)


def let_strict_traffic_take_bypasses(patch):
    patch.setattr(schedule, "POLICY_DIVISOR", 1)
    patch.setattr(faults, "FAULTS", [faults.carrier_loss])
    patch.setattr(Policy, "is_strict", False)


def repair_with_no_regard_for_policies(patch):
    patch.setattr(schedule, "POLICY_DIVISOR", 1)
    patch.setattr(faults, "FAULTS", [faults.carrier_loss])
    patch.setattr(PolicyPlanner, "repair", lambda *_: None)


def keep_our_own_edition(patch):
    patch.setattr(schedule, "POLICY_DIVISOR", 1)
    patch.setattr(PolicyBook, "_consider", lambda *_: None)


PLANTED = {
    let_strict_traffic_take_bypasses: "which its policy forbids",
    repair_with_no_regard_for_policies: "which its policy forbids",
    keep_our_own_edition: "differs from that of|does not obey the latest",
    take_any_nsu: "believes a forged NSU",
    take_any_command: "obeys a forged command",
    forget_our_own_traffic: "own traffic for foreign",
    trust_the_state_file_for_labels: "has no label for it",
    take_a_rib_answer_for_success: "after the last fault|is lost",
    leave_the_bypass_to_the_plan: "late to start the bypass",
    never_probe_a_failed_path_again: "depend on its history|probes do not return",
    forget_to_relay: "after the last fault",
    skip_the_sync: "after the last fault|is lost",
    never_outbid_our_old_self: "after the last fault",
    program_from_half_a_view: "is lost|wrote",
    forget_our_links_on_restart: "is lost|wrote",
    skip_the_read_back: "wrote|is not what its agent wants",
    take_a_refusal_for_success: "is not what its agent wants|is lost",
    overlook_what_is_in_flight: "after the last fault|is lost|out of order",
    write_groups_before_next_hops: "out of order",
    protect_the_bypasses: "loops",
    forget_a_dead_routers_labels: "is lost",
}


@pytest.mark.parametrize("plant", PLANTED)
def test_a_planted_bug_is_caught_and_its_seed_replays(plant, monkeypatch):
    with monkeypatch.context() as patch:
        plant(patch)
        failure = next(filter(None, map(run_schedule, range(300))))
        assert run_schedule(failure.seed) == failure
    assert any(symptom in failure.text for symptom in PLANTED[plant].split("|")), failure.text
    assert f"--replay {failure.seed}" in str(failure)
    assert run_schedule(failure.seed) is None
