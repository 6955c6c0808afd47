"""The Programmer's decisions: what the FIB should hold, what to send next, and what is ready or wrong."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from dsdn_agent.bus import Bus, Subscriber, Topic
from dsdn_agent.model.fib import NEXT_HOPS, EntryKey, Fib, describe_entry
from dsdn_agent.model.routing import Routing
from dsdn_agent.pacing import NEVER
from dsdn_agent.programmer.entries import Entries, EntryBuilder
from dsdn_agent.programmer.flat_labels import flatten_labels, group_labels
from dsdn_agent.programmer.readiness import label_interfaces, ready_links, unlabelled_links
from dsdn_agent.programmer.reconciler import Operation, Reconciler
from dsdn_agent.runtime import Runtime, is_large
from dsdn_core.proto.gribi_pb2 import AFTResult

MAX_REASON_CHARACTERS = 200


class StalledError(Exception):
    """The router has stopped answering. The session must be given up."""


class Writes(NamedTuple):
    # Whether to bid to be the primary client first.
    claim: bool
    batch: list[Operation]


class Programmer:
    """The owner of the session tells it what happens, and calls `poll` when `writer` is woken."""

    def __init__(self, bus: Bus, runtime: Runtime, writer: Subscriber) -> None:
        self.wanted: Fib = {}
        self._bus = bus
        self._runtime = runtime
        self._writer = writer
        self._profile = profile = bus.config.value.router.whole_profile
        self._ack_timeout = bus.config.value.router.ack_timeout_s
        self._static_labels = profile.label_entries != "gribi"
        self._reconciler = Reconciler(self._ack_timeout, profile.acks_unreferenced)
        self._builder = EntryBuilder(profile.kernel_routing, profile.id_bits, discards=profile.kernel_routing)
        self._building = Topic(False)
        self._built_from: tuple[Routing, Mapping[str, str]] | None = None
        self._built: tuple[Routing, Entries] | None = None
        self._dead_links: frozenset[str] = frozenset()
        self._connected = False
        self._must_claim = False
        # The last session stalled, and the router has not yet shown that it works again.
        self._stalled = False
        runtime.repeat(self._follow_links, bus.own_links)
        runtime.repeat(self._follow_routing, bus.routing, bus.config, self._building)

    def connected(self, found: Fib, unprogrammed: Iterable[EntryKey]) -> None:
        self._connected = True
        self._reconciler.connected(found, unprogrammed)
        status = self._bus.fib.value
        if status.inherited is None:
            self._bus.fib.publish(status._replace(inherited=label_interfaces(self.with_groups(found))))
        if not self._stalled:
            self._router_works()

    def disconnected(self, problem: str) -> None:
        self._connected = False
        self._bus.report("gribi", "fib", [problem])
        self._publish()

    def poll(self, now: float) -> Writes:
        """Call it again after sending a batch, and at `deadline`."""
        reconciler = self._reconciler
        if reconciler.is_stalled(now):
            self._stalled = True
            raise StalledError(f"the router has not acknowledged an entry in {self._ack_timeout:g} s")
        # Being outbid looks like any other refusal, so each retry bids again.
        claim = reconciler.retry(now) or self._must_claim
        self._must_claim = False
        batch = reconciler.next_batch(now)
        if self._stalled and reconciler.answered and not reconciler.pending:
            # The FIB was right when it was read again, so only the answers were lost.
            self._router_works()
        self._publish()
        return Writes(claim, batch)

    @property
    def deadline(self) -> float:
        return self._reconciler.deadline

    def answered(self, results: Iterable[AFTResult], now: float) -> None:
        reconciler = self._reconciler
        for result in results:
            status = result.status
            if status == AFTResult.FIB_PROGRAMMED:
                reconciler.finished(result.id, None, now)
            elif status in (AFTResult.FAILED, AFTResult.FIB_FAILED):
                error = result.error_details.error_message[:MAX_REASON_CHARACTERS] or "no reason given"
                reconciler.finished(result.id, error, now, in_rib=status == AFTResult.FIB_FAILED)
            else:
                reconciler.accepted(result.id)
            if self._stalled:
                self._router_works()
        self._writer.wake()

    def start_audit(self) -> None:
        self._reconciler.start_audit()

    def damage(self, found: Fib) -> list[str]:
        """What someone else has changed, by a reading that began at `start_audit`. Repairs nothing."""
        return self._reconciler.damage(found)

    def finish_audit(self, found: Fib, unprogrammed: Iterable[EntryKey]) -> list[str]:
        """As `damage`, and it repairs."""
        damage = self._reconciler.finish_audit(found, unprogrammed)
        # It stands until an audit finds nothing, so that a client which fights us fails every check.
        texts = [f"repairing the FIB: {_first_of(first, len(damage))}" for first in damage[:1]]
        self._bus.report("audit", "fib", [f"{text}; look for another gRIBI client" for text in texts])
        if damage:
            # Whoever changed it must have been primary.
            self._must_claim = True
            self._publish()
        self._writer.wake()
        return damage

    def with_groups(self, found: Fib) -> Fib:
        return group_labels(found) if self._static_labels else found

    def _follow_links(self, _: float) -> float:
        """Only we can start the bypass after a silent failure, and that must not wait for a plan to end."""
        dead = frozenset(name for name, link in self._bus.own_links.value.items() if not link.usable)
        if dead != self._dead_links:
            self._dead_links = dead
            self._want()
        return NEVER

    def _follow_routing(self, _: float) -> float:
        routing, default = self._bus.routing.value, self._profile.default_instance
        if routing is None or self._building.value:
            return NEVER
        instances = {
            name: "" if instance == default else instance
            for name, instance in self._bus.config.value.class_instances.items()
        }
        if self._built_from != (routing, instances):
            self._built_from = routing, instances
            self._building.publish(True)
            work = partial(self._builder.build, routing, instances)
            self._runtime.compute(work, partial(self._entries_built, routing), is_large(routing.view))
        return NEVER

    def _entries_built(self, routing: Routing, entries: Entries) -> None:
        self._built = routing, entries
        self._want()
        self._building.publish(False)

    def _want(self) -> None:
        if self._built:
            _, entries = self._built
            fib = entries.bypassing(self._dead_links)
            self.wanted = flatten_labels(fib) if self._static_labels else fib
            self._reconciler.want(self.wanted)
            self._writer.wake()

    def _router_works(self) -> None:
        self._stalled = False
        self._bus.report("gribi", "fib", [])

    def _publish(self) -> None:
        reconciler = self._reconciler
        status = self._bus.fib.value._replace(
            connected=self._connected,
            ready=frozenset(),
            writes=reconciler.writes,
            pending=reconciler.pending,
            refused=len(reconciler.refused),
        )
        if self._built and self._connected:
            routing, entries = self._built
            ready, unlabelled = ready_links(routing, reconciler), unlabelled_links(routing, reconciler)
            status = status._replace(
                ready=ready,
                unlabelled=unlabelled,
                next_hops=entries.fib[NEXT_HOPS],
                flows=entries.flows,
                narrow_ids=entries.narrow_ids,
            )
            if routing is not status.programmed and reconciler.answered:
                status = status._replace(programmed=routing, programmed_at=self._bus.clock())
        self._bus.fib.publish(status)
        self._report_entries()

    def _report_entries(self) -> None:
        reconciler = self._reconciler
        late = next(iter(reconciler.overdue), None)
        text = f"the router's FIB has not confirmed {describe_entry(*late)}" if late else ""
        self._bus.report("overdue", "fib", [_first_of(text, len(reconciler.overdue))] if late else [])
        # The first stays named while it lasts, so that the problem does not change with every retry.
        if not reconciler.refused:
            self._bus.report("refused", "fib", [])
        elif reconciler.answered:
            entry = min(reconciler.refused, key=lambda each: (each[0], str(each[1])))
            text = f"the router refuses {describe_entry(*entry)}: {reconciler.refused[entry]}"
            self._bus.report("refused", "fib", [_first_of(text, len(reconciler.refused))])


def _first_of(text: str, count: int) -> str:
    return text if count == 1 else f"{text}, and {count - 1} more"
