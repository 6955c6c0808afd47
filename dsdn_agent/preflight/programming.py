"""What the router lets us program. The trial routes cover only addresses reserved for documentation."""

import asyncio
import contextlib

from dsdn_agent.config import AgentConfig
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.local_state import openconfig, paths
from dsdn_agent.model.fib import GROUPS, NEXT_HOPS, Group, Kind, NextHop, Table, describe_entry
from dsdn_agent.platform import Platform
from dsdn_agent.preflight.adapting import Adapter
from dsdn_agent.preflight.hops import MADE_UP_MAC, Ports
from dsdn_agent.preflight.report import ROUTER_ERRORS, Report
from dsdn_agent.preflight.trial import (
    IPV4_PREFIX,
    IPV6_PREFIX,
    NO_FIB_ACK,
    PREFIXES,
    TRIAL_ERRORS,
    Trial,
    run_trial,
)
from dsdn_agent.programmer.gribi import Reading
from dsdn_agent.programmer.sessions import new_session
from dsdn_agent.programmer.static_labels import StaticLabelError


async def check_programming(config: AgentConfig, ports: Ports, report: Report, force: bool) -> None:
    check = f"gRIBI at {report.platform.gribi.address}"
    try:
        before, unreadable = await _read(config, report.platform)
    except TRIAL_ERRORS as error:
        report.failed(check, error, "gribi", "router: {gribi: {address: HOST:PORT, tls: {ca: FILE}}}")
        return
    held = len(before.foreign) + sum(map(len, before.fib.values()))
    report.add(check, "ok", f"it holds {held or 'no'} entries")
    if obstacle := _obstacle(before, bool(held) and not force, ports):
        if unreadable:
            report.add("label entry", "missing", f"gNMI: {unreadable}", "labels")
        report.add("trial entries", "skipped", obstacle)
        return
    try:
        await _try_entries(config, ports, before, report)
    except TRIAL_ERRORS as error:
        report.failed("trial entries", error, "gribi")
        report.entries_may_remain()


async def _read(config: AgentConfig, platform: Platform) -> tuple[Reading, str]:
    """What the router holds, and why that leaves out its static labels, if it does."""
    try:
        async with new_session(platform, config.labels.holds) as session:
            return await asyncio.wait_for(session.read_fib(), 6 * config.router.ack_timeout_s), ""
    except StaticLabelError as error:
        reading, _ = await _read(config, platform.with_profile(label_entries="gribi"))
        return reading, str(error)


def _obstacle(before: Reading, is_in_use: bool, ports: Ports) -> str:
    if is_in_use:
        return "a trial would take the primary's role from whoever wrote them; --force does so"
    # An entry of ours would overwrite theirs, and then be removed.
    if taken := {IPV4_PREFIX, IPV6_PREFIX} & before.foreign:
        return f"another client has a route for {min(taken)}"
    return "" if ports.interfaces else "they need an interface"


async def _try_entries(config: AgentConfig, ports: Ports, before: Reading, report: Report) -> None:
    adapter = Adapter(config, ports, before, report)
    error = await adapter.routes()
    hop = ports.trial_hop(report.platform.profile)
    if error or hop is None:
        _report_no_route(error, hop, report)
        return
    await adapter.pushes()
    label_error = await adapter.label_entries()
    # Where static labels cannot be read, the rest still can.
    platform = report.platform.with_profile(label_entries="gribi") if label_error else report.platform
    await run_trial(
        config, platform, before, lambda trial: _Checks(config, trial, report, hop).run(label_error)
    )


def _report_no_route(error: str, hop: NextHop | None, report: Report) -> None:
    report.add("IPv4 route", "missing", error, "fib_acks" if error == NO_FIB_ACK else "ipv4")
    if hop and hop.mac == MADE_UP_MAC and not report.platform.profile.kernel_routing:
        detail = "the router knows none, so the trial made one up: connect one, or configure this for now"
        need = "ipv6_neighbor" if ":" in hop.address else "ipv4_neighbor"
        report.add(
            "neighbour", "warning", detail, need, interface=hop.interface, address=hop.address, mac=hop.mac
        )


class _Checks:
    """All that the agent writes, at once and with the profile that has been found to work."""

    def __init__(self, config: AgentConfig, trial: Trial, report: Report, hop: NextHop) -> None:
        self._config = config
        self._trial = trial
        self._report = report
        self._hop = hop
        self._key = trial.id_of(hop)

    async def run(self, label_error: str) -> None:
        await self._routes()
        await self._instances()
        await self._groups()
        await self._pushes()
        await self._label_entries(label_error)
        await self._counters()
        await self._read_back()
        await self._remove()

    async def _routes(self) -> None:
        profile, error = self._report.platform.profile, await self._trial.add_route(self._hop)
        way = f"{self._hop.interface}, {profile.next_hop_address} next hop, {profile.id_bits}-bit ids"
        self._verdict("IPv4 route", error, f"{IPV4_PREFIX} by {way}, confirmed by the FIB", "ipv4")
        error = await self._trial.add((PREFIXES, IPV6_PREFIX, self._key))
        self._verdict("IPv6 route", error, IPV6_PREFIX, "ipv6")

    async def _instances(self) -> None:
        config = self._config
        for each in config.classes:
            instance = config.class_instances[each.name]
            if instance not in ("", self._report.platform.default_instance):
                error = await self._trial.add((Table(Kind.PREFIX, instance), IPV4_PREFIX, self._key))
                fix = f"classes: [{{name: {config.default_class}}}]  # on every router"
                values = {"instance": instance, "dscp": list(each.dscp)}
                self._verdict(
                    f"class {each.name}", error, f"in instance {instance}", "instance", fix, **values
                )

    async def _groups(self) -> None:
        count, buckets, id_of = self._config.te.max_paths, self._config.te.buckets, self._trial.id_of
        indices = [id_of(("member", number)) for number in range(count)]
        weights = [max(1, buckets - count + 1), *[1] * (count - 1)]
        group = Group(tuple(sorted(zip(indices, weights, strict=True))), backup=self._key)
        error = await self._trial.add(
            *((NEXT_HOPS, index, self._hop) for index in indices),
            (GROUPS, id_of(group), group),
            (PREFIXES, IPV4_PREFIX, id_of(group)),
        )
        fix = f"te: {{max_paths: {max(1, count // 2)}}}"
        self._verdict("weights and backup", error, f"{count} next hops and a backup group", "", fix)

    async def _pushes(self) -> None:
        labels, trial = self._config.labels, self._trial
        errors = []
        for depth in range(labels.max_depth, 0, -1):
            if not (error := await trial.add_route(self._hop._replace(push=trial.spare_labels(depth)))):
                break
            errors.append(error)
        if not errors:
            self._report.add("label push", "ok", f"{labels.max_depth} labels")
        elif most := labels.max_depth - len(errors):
            detail = f"it takes {most} labels, not {labels.max_depth}: {errors[-1]}"
            self._report.add("label push", "missing", detail, agent_fix=f"labels: {{max_depth: {most}}}")
            self._report.settings["labels"] = {"max_depth": most}
        else:
            self._report.add("label push", "missing", errors[-1], "mpls")

    async def _label_entries(self, known_error: str) -> None:
        profile, (label,) = self._report.platform.profile, self._trial.spare_labels(1)
        error = known_error or await self._trial.add_label(self._hop)
        self._verdict("label entry", error, f"label {label} by {profile.label_entries}", "labels")
        if not error and profile.label_entries != "gribi" and profile.payload_type not in (None, "auto"):
            detail = f"pops are for {profile.payload_type} alone, and may lose other packets"
            self._report.add("payload type", "warning", detail)

    async def _counters(self) -> None:
        config, report, check = self._config, self._report, "next-hop counters"
        wanted = gnmi.each_sampled(
            paths.counter_paths(report.platform.profile, True), config.demand.interval_s
        )
        reader, counted = openconfig.NextHopCounters(), []
        for name in (each for each in ("programmed-index", "next-hop-counters") if each in wanted):
            with contextlib.suppress(*ROUTER_ERRORS):
                counted += reader.read(
                    await gnmi.first_state(report.platform, wanted[name], config.router.ack_timeout_s)
                )
        works = self._key in dict(counted)
        lack = "none has a gRIBI index of ours" if counted else "there are none"
        if works != config.demand.counters:
            report.settings["demand"] = {"counters": works}
        if works:
            fix = "" if config.demand.counters else "demand: {counters: true}"
            report.add(check, "ok", "they can measure demand", agent_fix=fix)
        elif config.demand.counters:
            report.add(check, "missing", lack, "counters", "demand: {counters: false}")
        elif not (config.demand.ipfix or config.demand.static):
            detail = f"{lack}, and with no other source of demand, all takes shortest paths"
            report.add(check, "warning", detail, "counters", "demand: {ipfix: {listen: HOST:PORT}}")

    async def _read_back(self) -> None:
        fib, installed = (await self._trial.session.read_fib()).fib, self._trial.installed
        wrong = [
            (table, key) for (table, key), value in installed.items() if fib.get(table, {}).get(key) != value
        ]
        error = f"{describe_entry(*wrong[0])} differs, so the agent would keep writing it" if wrong else ""
        if wrong and all(table == NEXT_HOPS and installed[table, key].pop for table, key in wrong):
            self._report.adopt("read back", error, {"reports_pop": False})
        else:
            self._verdict("read back", error, f"{len(installed)} entries are as they were written")

    async def _remove(self) -> None:
        await self._trial.remove_all()
        fib = (await self._trial.session.read_fib()).fib
        left = [describe_entry(table, key) for table, key in self._trial.sent if key in fib.get(table, {})]
        self._verdict("removal", f"the router keeps {', '.join(left)}" if left else "", "nothing is left")

    def _verdict(
        self, check: str, error: str, good: str, need: str = "", agent_fix: str = "", **values: object
    ) -> None:
        if error:
            self._report.add(check, "missing", error, need, agent_fix, **values)
        else:
            self._report.add(check, "ok", good)
