"""What the router lets us program. The trial routes cover only addresses reserved for documentation."""

import asyncio
import contextlib
from collections.abc import Mapping

from dsdn_agent.config import AgentConfig
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.local_state import openconfig
from dsdn_agent.model.fib import (
    GROUPS,
    LABELS,
    NEXT_HOPS,
    Group,
    Kind,
    NextHop,
    Table,
    describe_entry,
    own_id,
)
from dsdn_agent.model.local import Interface
from dsdn_agent.platform import Platform
from dsdn_agent.preflight.report import Report
from dsdn_agent.preflight.state import ROUTER_ERRORS, first_state
from dsdn_agent.preflight.trial import NO_FIB_ACK, Entry, Trial
from dsdn_agent.programmer.gribi import GribiSession, Reading, SessionError, popping_index
from dsdn_agent.programmer.sessions import new_session
from dsdn_agent.tasks import race

IPV4_PREFIX = "192.0.2.213/32"
IPV6_PREFIX = "2001:db8:d5d0::1/128"
PREFIXES = Table(Kind.PREFIX)

_ERRORS = (*ROUTER_ERRORS, SessionError)


async def check_programming(
    config: AgentConfig, platform: Platform, ports: Mapping[str, Interface], report: Report, force: bool
) -> None:
    check, seconds = f"gRIBI at {platform.gribi.address}", config.router.ack_timeout_s
    async with new_session(platform, config.labels.holds) as session:
        try:
            before = await asyncio.wait_for(session.read_fib(), 6 * seconds)
            held = len(before.foreign) + sum(map(len, before.fib.values()))
            if not (obstacle := _obstacle(held, ports, force)):
                await asyncio.wait_for(session.open(), seconds)
        except _ERRORS as error:
            report.failed(check, error, "gribi", "router: {gribi: {address: HOST:PORT, tls: {ca: FILE}}}")
            return
        report.add(check, "ok", f"it holds {held or 'no'} entries")
        if obstacle:
            report.add("trial entries", "skipped", obstacle)
            return
        trial = Trial(session, seconds)
        checks = _Checks(config, platform, session, trial, report, before, _trial_hop(platform, ports))
        try:
            await race(checks.run(), trial.listen())
        except _ERRORS as error:
            report.failed("trial entries", error, "gribi")
            report.add(
                "removal", "warning", "trial entries may remain; the agent removes them when it starts"
            )


def _obstacle(held: int, ports: Mapping[str, Interface], force: bool) -> str:
    if held and not force:
        return "a trial would take the primary's role from whoever wrote them; --force does so"
    return "" if ports else "they need an interface"


def _trial_hop(platform: Platform, ports: Mapping[str, Interface]) -> NextHop:
    """By an Ethernet port if there is one. On a link that carries only IP, a next hop has no MAC."""
    name = min(ports, key=lambda each: (not ports[each].mac, each))
    only_ip = platform.profile.kernel_routing and not ports[name].mac
    return NextHop(name, "fe80::d5d0", "" if only_ip else "02:00:00:00:d5:d0", False, ())


class _Checks:
    def __init__(
        self,
        config: AgentConfig,
        platform: Platform,
        session: GribiSession,
        trial: Trial,
        report: Report,
        before: Reading,
        hop: NextHop,
    ) -> None:
        self._config = config
        self._platform = platform
        self._session = session
        self._trial = trial
        self._report = report
        self._before = before
        self._hop = hop

    async def run(self) -> None:
        # An entry of ours would overwrite theirs, and then be removed.
        if taken := {IPV4_PREFIX, IPV6_PREFIX} & self._before.foreign:
            self._report.add("trial entries", "skipped", f"another client has a route for {min(taken)}")
            return
        if await self._routes():
            await self._instances()
            await self._groups()
            await self._pushes()
            await self._label_entries()
            await self._counters()
            await self._read_back()
        await self._remove()

    async def _routes(self) -> bool:
        error = await self._try_route(self._hop)
        if error:
            self._report.add("IPv4 route", "missing", error, "fib_acks" if error == NO_FIB_ACK else "ipv4")
            return False
        self._report.add("IPv4 route", "ok", f"{IPV4_PREFIX} by {self._hop.interface}, confirmed by the FIB")
        error = await self._trial.add((PREFIXES, IPV6_PREFIX, _id(self._hop)))
        self._verdict("IPv6 route", error, IPV6_PREFIX, "ipv6")
        return True

    async def _instances(self) -> None:
        config = self._config
        for each in config.classes:
            instance = config.class_instances[each.name]
            if instance not in ("", self._platform.default_instance):
                error = await self._trial.add((Table(Kind.PREFIX, instance), IPV4_PREFIX, _id(self._hop)))
                fix = f"classes: [{{name: {config.default_class}}}]  # on every router"
                values = {"instance": instance, "dscp": list(each.dscp)}
                self._verdict(
                    f"class {each.name}", error, f"in instance {instance}", "instance", fix, **values
                )

    async def _groups(self) -> None:
        paths, buckets = self._config.te.max_paths, self._config.te.buckets
        hops = [self._hop._replace(address=f"fe80::d5d0:{number + 1:x}") for number in range(paths)]
        weights = [max(1, buckets - paths + 1), *[1] * (paths - 1)]
        group = Group(tuple(sorted(zip(map(_id, hops), weights, strict=True))), backup=_id(self._hop))
        error = await self._trial.add(
            *((NEXT_HOPS, _id(hop), hop) for hop in hops),
            (GROUPS, _id(group), group),
            (PREFIXES, IPV4_PREFIX, _id(group)),
        )
        fix = f"te: {{max_paths: {max(1, paths // 2)}}}"
        self._verdict("weights and backup", error, f"{paths} next hops and a backup group", "", fix)

    async def _pushes(self) -> None:
        labels = self._config.labels
        errors = []
        for depth in range(labels.max_depth, 0, -1):
            if not (error := await self._try_route(self._hop._replace(push=self._spare_labels(depth)))):
                break
            errors.append(error)
        if not errors:
            self._report.add("label push", "ok", f"{labels.max_depth} labels")
        elif most := labels.max_depth - len(errors):
            detail = f"it takes {most} labels, not {labels.max_depth}: {errors[-1]}"
            self._report.add("label push", "missing", detail, agent_fix=f"labels: {{max_depth: {most}}}")
        else:
            self._report.add("label push", "missing", errors[-1], "mpls")

    async def _label_entries(self) -> None:
        method, hop = self._platform.profile.label_entries, self._hop._replace(pop=True)
        (label,) = self._spare_labels(1)
        if method == "gribi":
            error = await self._trial.add(*_chain(hop), (LABELS, label, _id(hop)))
            fix = "router: {profile: {label_entries: openconfig}}"
        else:
            error = await self._trial.add((LABELS, label, hop._replace(mac="")))
            fix = "router: {profile: {label_entries: gribi}}"
        self._verdict("label entry", error, f"label {label} by {method}", "labels", fix)

    async def _counters(self) -> None:
        config, platform, check = self._config, self._platform, "next-hop counters"
        wanted = gnmi.sampled(
            [openconfig.next_hop_counter_path(platform.default_instance)], config.demand.interval_s
        )
        counted: dict[int, int] = {}
        with contextlib.suppress(*ROUTER_ERRORS):
            counted = dict(
                openconfig.next_hop_octets(await first_state(platform, wanted, config.router.ack_timeout_s))
            )
        if _id(self._hop) in counted:
            fix = "" if config.demand.counters else "demand: {counters: true}"
            self._report.add(check, "ok", "they can measure demand", agent_fix=fix)
        elif config.demand.counters:
            self._report.add(check, "missing", "there are none", "counters", "demand: {counters: false}")
        elif not (config.demand.ipfix or config.demand.static):
            detail = "there are none, and with no other source of demand, all takes shortest paths"
            self._report.add(check, "warning", detail, "counters", "demand: {ipfix: {listen: HOST:PORT}}")

    async def _read_back(self) -> None:
        fib, installed = (await self._session.read_fib()).fib, self._trial.installed
        wrong = [
            (table, key) for (table, key), value in installed.items() if fib.get(table, {}).get(key) != value
        ]
        error = f"{describe_entry(*wrong[0])} differs, so the agent would keep writing it" if wrong else ""
        only_pops = all(table == NEXT_HOPS and installed[table, key].pop for table, key in wrong)
        fix = "router: {profile: {reports_pop: false}}" if only_pops else ""
        self._verdict("read back", error, f"{len(installed)} entries are as they were written", "", fix)

    async def _remove(self) -> None:
        await self._trial.remove_all()
        fib = (await self._session.read_fib()).fib
        left = [describe_entry(table, key) for table, key in self._trial.sent if key in fib.get(table, {})]
        self._verdict("removal", f"the router keeps {', '.join(left)}" if left else "", "nothing is left")

    async def _try_route(self, hop: NextHop) -> str:
        """A whole chain, since some routers confirm only what a route uses."""
        return await self._trial.add(*_chain(hop), (PREFIXES, IPV4_PREFIX, _id(hop)))

    def _spare_labels(self, count: int) -> tuple[int, ...]:
        taken, labels = (
            {*self._before.fib.get(LABELS, {}), *self._before.foreign},
            self._config.labels.ranges[0],
        )
        spare = [label for label in labels[: count + len(taken)] if label not in taken]
        if not spare:
            raise SessionError("every label of `labels` is in use")
        return tuple(spare[index % len(spare)] for index in range(count))

    def _verdict(
        self, check: str, error: str, good: str, need: str = "", agent_fix: str = "", **values: object
    ) -> None:
        if error:
            self._report.add(check, "missing", error, need, agent_fix, **values)
        else:
            self._report.add(check, "ok", good)


def _id(entry: NextHop | Group) -> int:
    """The agent takes these ids for its own, and so clears up after a trial that was killed."""
    return popping_index(entry) if isinstance(entry, NextHop) and entry.pop else own_id("preflight", entry)


def _chain(hop: NextHop) -> tuple[Entry, Entry]:
    return (NEXT_HOPS, _id(hop), hop), (GROUPS, _id(hop), Group(((_id(hop), 1),)))
