"""The reconciler against a strict router, on a virtual clock."""

from collections import defaultdict

from hypothesis import given
from hypothesis import strategies as st

from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, Group, Kind, NextHop, Table
from dsdn_agent.programmer.reconciler import Reconciler

PREFIXES = Table(Kind.PREFIX)
TIMEOUT = 5


class Router:
    def __init__(self, **options):
        self.fib = defaultdict(dict)
        self.refuses = set()
        self.log = []
        self.now = 0.0
        self.reconciler = Reconciler(TIMEOUT, **options)
        self.reconciler.connected({})

    def apply(self, operation):
        """Refuses whatever would leave a reference dangling."""
        table, key = operation.table, operation.key
        self.log.append((table.kind, key, operation.value is not None))
        if (table, key) in self.refuses:
            return "no room"
        after = defaultdict(dict, {each: dict(entries) for each, entries in self.fib.items()})
        after[table].pop(key, None)
        if operation.value is not None:
            after[table][key] = operation.value
        groups = {
            *after[LABELS].values(),
            *after[PREFIXES].values(),
            *(g.backup for g in after[GROUPS].values()),
        }
        next_hops = {index for group in after[GROUPS].values() for index, _ in group.members}
        if groups - {0} - after[GROUPS].keys() or next_hops - after[NEXT_HOPS].keys():
            raise DanglingError(operation)
        self.fib = after
        return None

    def answer(self, batch):
        for operation in batch:
            try:
                error = self.apply(operation)
            except DanglingError:
                if not self.refuses:
                    raise
                error = "missing reference"
            self.reconciler.finished(operation.id, error, self.now)

    def settle(self, wanted=None):
        self.log = []
        if wanted is not None:
            self.reconciler.want(wanted)
        self.reconciler.retry(self.now)
        while batch := self.reconciler.next_batch(self.now):
            self.answer(batch)
            self.reconciler.retry(self.now)
        return self

    def holds(self, wanted):
        return {t: e for t, e in self.fib.items() if e} == {t: e for t, e in wanted.items() if e}


class DanglingError(Exception):
    pass


def fib(members=(1,), backup=(), prefixes=1, labels=()):
    groups = {10: Group(tuple((index, 1) for index in members), 11 if backup else 0)}
    if backup:
        groups[11] = Group(tuple((index, 1) for index in backup))
    return {
        NEXT_HOPS: {index: NextHop("eth1", "fe80::1", "", False, (index,)) for index in (*members, *backup)},
        GROUPS: groups,
        LABELS: dict.fromkeys(labels, 10),
        PREFIXES: {f"10.{number}.0.0/16": 10 for number in range(prefixes)},
    }


def test_the_whole_chain_goes_out_before_any_acknowledgement():
    router = Router()
    router.reconciler.want(fib(backup=[2]))
    batch = router.reconciler.next_batch(0)
    assert [each.key for each in batch][2:] == [11, 10, "10.0.0.0/16"]


def test_a_path_change_makes_before_it_breaks_and_touches_no_prefix():
    router = Router().settle(fib([1], prefixes=200)).settle(fib([2], prefixes=200))
    assert router.log == [(Kind.NEXT_HOP, 2, True), (Kind.GROUP, 10, True), (Kind.NEXT_HOP, 1, False)]


def test_a_repair_overtakes_a_backlog_of_prefixes():
    router = Router()
    router.reconciler.want(fib([1], prefixes=5000))
    router.reconciler.next_batch(0)
    router.reconciler.want(fib([2], prefixes=5000))
    assert [each.key for each in router.reconciler.next_batch(0)[:2]] == [2, 10]


def test_a_restart_writes_nothing_until_it_knows_what_it_wants_and_then_only_the_difference():
    router = Router().settle(fib(labels=[100, 101]))
    router.reconciler = Reconciler(TIMEOUT)
    router.reconciler.connected(router.fib)
    assert router.settle().log == []
    assert router.settle(fib(labels=[100])).log == [(Kind.LABEL, 101, False)]


def test_an_entry_withdrawn_before_its_acknowledgement_is_deleted():
    router = Router()
    router.reconciler.want(fib(labels=[100]))
    in_flight = router.reconciler.next_batch(0)
    router.reconciler.want(fib())
    router.answer(in_flight + router.reconciler.next_batch(0))
    assert router.settle().holds(fib())


def test_acknowledgements_may_come_in_any_order_twice_or_for_nothing():
    router = Router()
    router.reconciler.want(fib())
    for operation in reversed(router.reconciler.next_batch(0)):
        router.reconciler.finished(operation.id, None, 0)
        router.reconciler.accepted(operation.id)
    router.reconciler.finished(999, "what?", 0)
    assert router.reconciler.answered and router.reconciler.pending == 0 and not router.reconciler.refused


def test_no_answer_at_all_is_a_stall():
    reconciler = Router().reconciler
    reconciler.want(fib())
    reconciler.next_batch(0)
    assert not reconciler.is_stalled(TIMEOUT - 0.1) and reconciler.is_stalled(TIMEOUT)


def with_a_label_only_in_the_rib():
    router = Router().settle(fib())
    router.reconciler.want(fib(labels=[100]))
    (operation,) = router.reconciler.next_batch(0)
    router.apply(operation)
    router.reconciler.accepted(operation.id)
    assert not router.reconciler.is_stalled(TIMEOUT)
    return router, operation.id


def test_a_rib_answer_alone_holds_up_nothing_and_is_no_success():
    router, number = with_a_label_only_in_the_rib()
    reconciler = router.reconciler
    assert reconciler.answered and list(reconciler.overdue) == [(LABELS, 100)]
    assert not reconciler.holds(LABELS, 100)
    reconciler.finished(number, None, 60)
    assert reconciler.holds(LABELS, 100) and not reconciler.overdue


def test_a_late_refusal_by_the_fib_counts_and_is_tried_again():
    router, number = with_a_label_only_in_the_rib()
    router.reconciler.finished(number, "no room", 60, in_rib=True)
    assert router.reconciler.refused == {(LABELS, 100): "no room"}
    router.now = 70
    assert router.settle().log == [(Kind.LABEL, 100, True)] and router.reconciler.holds(LABELS, 100)


def test_what_only_the_fib_refused_is_deleted_from_the_rib_when_it_is_withdrawn():
    router = Router()
    router.reconciler.want(fib(labels=[100]))
    for operation in router.reconciler.next_batch(0):
        router.apply(operation)
        router.reconciler.finished(operation.id, "no room", 0, in_rib=True)
    assert router.settle({}).holds({}) and not router.reconciler.refused


def test_what_only_the_fib_refused_is_written_again_if_it_is_wanted_anew_before_its_delete():
    router, wanted = Router(), {NEXT_HOPS: fib()[NEXT_HOPS]}
    router.reconciler.want(wanted)
    (operation,) = router.reconciler.next_batch(0)
    router.reconciler.finished(operation.id, "no room", 0, in_rib=True)
    router.reconciler.want({NEXT_HOPS: fib([2])[NEXT_HOPS]})
    router.answer(router.reconciler.next_batch(0))
    assert router.settle(wanted).holds(wanted)


def test_an_audit_finds_what_is_in_the_rib_and_not_in_the_fib():
    router = Router().settle(fib(labels=[100]))
    router.reconciler.start_audit()
    assert router.reconciler.finish_audit(router.fib, [(LABELS, 100)]) == ["label 100 is not in the FIB"]
    assert not router.reconciler.holds(LABELS, 100)
    assert router.settle().log == [(Kind.LABEL, 100, True)] and not router.reconciler.refused


def test_the_label_that_starts_a_bypass_goes_before_the_repair():
    router, repaired = Router().settle(fib([1], backup=[2], labels=[100])), fib([3], backup=[2])
    router.settle(repaired | {LABELS: {100: 11}})
    assert router.log[0] == (Kind.LABEL, 100, True)


def test_a_router_that_acknowledges_only_routes_is_not_waited_on():
    reconciler = Router(acks_unreferenced=False).reconciler
    reconciler.want(fib())
    reconciler.finished(reconciler.next_batch(0)[-1].id, None, 0)
    assert reconciler.answered and not reconciler.is_stalled(TIMEOUT)


def test_a_refused_next_hop_is_left_out_of_its_group_until_it_is_accepted():
    router = Router()
    router.refuses = {(NEXT_HOPS, 2)}
    router.settle(fib([1, 2]))
    assert router.fib[GROUPS][10].members == ((1, 1),) and router.fib[PREFIXES]
    assert router.reconciler.refused == {(NEXT_HOPS, 2): "no room"}
    router.refuses, router.now = set(), 10
    assert router.settle().holds(fib([1, 2])) and not router.reconciler.refused


def test_an_audit_finds_and_repairs_what_someone_else_changed():
    router = Router().settle(fib(labels=[100]))
    del router.fib[LABELS][100]
    router.reconciler.start_audit()
    assert router.reconciler.finish_audit(router.fib) == ["label 100 is missing"]
    assert router.settle().holds(fib(labels=[100]))


def test_an_audit_does_not_mistake_our_own_writes_for_damage():
    router = Router().settle(fib([1]))
    router.reconciler.start_audit()
    reading = router.fib
    router.settle(fib([2], labels=[100]))
    assert router.reconciler.finish_audit(reading) == []
    assert router.settle().log == []


indices = st.lists(st.integers(1, 5), max_size=3, unique=True).map(sorted)
fibs = st.builds(fib, indices.filter(bool), indices, st.integers(0, 3), indices)


@given(st.lists(st.tuples(fibs | st.just({}), st.integers(0, 12), st.booleans()), min_size=1, max_size=8))
def test_any_series_of_wishes_and_reconnections_ends_exactly_as_wanted(steps):
    router, in_flight = Router(), []
    for wanted, answered, reconnects in steps:
        router.reconciler.want(wanted)
        in_flight += router.reconciler.next_batch(0)
        router.answer(in_flight[:answered])
        in_flight = in_flight[answered:] + router.reconciler.next_batch(0)
        if reconnects:
            in_flight = []
            router.reconciler.connected(router.fib)
    router.answer(in_flight)
    assert router.settle().holds(wanted)
