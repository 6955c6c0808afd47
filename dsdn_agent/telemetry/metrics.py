"""Prometheus metrics. Labels name only interfaces, classes, policies and fixed words."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

import dsdn_agent
from dsdn_agent.bus import Bus
from dsdn_agent.config import MetricsConfig
from dsdn_agent.debug.status import status as own_status
from dsdn_agent.model.local import STAGES, AdjacencyState
from dsdn_agent.subscription import changes
from dsdn_core.errors import OperationError
from dsdn_core.rpc import split_address

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
IPFIX_OUTCOMES = ("accepted", "malformed", "absurd", "stranger", "without_template")


async def serve_metrics(bus: Bus, config: MetricsConfig) -> None:
    registry = CollectorRegistry()
    registry.register(_State(bus))
    ProcessCollector(registry=registry)
    host, port = split_address(config.listen)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise OperationError(f"cannot serve metrics on {config.listen}: {error.strerror}") from None
    try:
        await _time_stages(bus, registry)
    finally:
        await asyncio.to_thread(server.shutdown)
        server.server_close()


async def _time_stages(bus: Bus, registry: CollectorRegistry) -> None:
    def histogram(name: str, meaning: str) -> Histogram:
        return Histogram(f"dsdn_{name}_seconds", meaning, buckets=SECONDS, registry=registry)

    solve = histogram("solve", "From asking the solver to its answer.")
    program = histogram("program", "From the solver's answer to the router's last acknowledgement.")
    lag = histogram("loop_lag", "How late the hello timer fired.")
    placement = programmed = None
    last_lag = 0.0
    async for _ in changes(bus.placement, bus.fib, bus.loop_lag):
        if placement is not (placement := bus.placement.value) and placement:
            solve.observe(placement.answered_at - placement.asked_at)
        fib = bus.fib.value
        if (
            fib.programmed
            and fib.programmed.placement is not programmed
            and (programmed := fib.programmed.placement)
        ):
            program.observe(fib.programmed_at - programmed.answered_at)
        if bus.loop_lag.value != last_lag:
            last_lag = bus.loop_lag.value
            lag.observe(max(0.0, last_lag))


class _State(Collector):
    """Runs in the HTTP server's thread, which is safe because published values never change."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    def collect(self) -> Iterator[Metric]:
        yield from self._agent()
        yield from self._links()
        yield from self._traffic()
        yield from self._policies()

    def _agent(self) -> Iterator[Metric]:
        bus = self._bus
        status = own_status(bus, dsdn_agent.version(), 0)
        info = GaugeMetricFamily(
            "dsdn_info", "The router's id and the agent's version.", labels=["router", "version"]
        )
        info.add_metric([status.router, status.version], 1)
        yield info
        stages = [problem.stage for problem in status.problems]
        yield _gauges(
            "problems", "What is wrong now.", "stage", {each: stages.count(each) for each in STAGES}
        )
        stages = [warning.stage for warning in status.warnings]
        yield _gauges(
            "warnings",
            "What is amiss, and loses no traffic.",
            "stage",
            {each: stages.count(each) for each in STAGES},
        )
        if (expiry := bus.certificate_expiry.value) is not None:
            yield GaugeMetricFamily(
                "dsdn_certificate_expiry_timestamp_seconds", "Of the certificate or its CA.", value=expiry
            )
        view = bus.view.value
        unreachable = len(view.topology.listed_routers(view.me)) - status.routers if view else 0
        for name, meaning, value in (
            ("unreachable_routers", "Routers that are cut off, and not forgotten.", unreachable),
            ("settled", "1 while the present topology is solved and programmed.", status.topology_settled),
            ("view_routers", "Routers that this one can reach, itself included.", status.routers),
            ("view_links", "Directed links in use.", status.links),
            (
                "view_digest",
                "48 bits of the view's digest; equal where routers agree.",
                int(status.view_digest[:12] or "0", 16),
            ),
            (
                "te_off",
                "1 while the red button is pressed.",
                bool(bus.view.value and bus.view.value.switch.off),
            ),
            ("fib_pending", "gRIBI operations that are waiting.", status.fib_pending),
            ("fib_refused", "Entries that the router refuses.", bus.fib.value.refused),
            ("failed_paths", "Paths whose probes do not return.", len(bus.failed_paths.value.paths)),
        ):
            yield GaugeMetricFamily(f"dsdn_{name}", meaning, value=value)
        yield CounterMetricFamily("dsdn_fib_writes", "gRIBI operations sent.", value=status.fib_writes)
        yield CounterMetricFamily(
            "dsdn_hellos_missed", "Hellos a whole interval late.", value=status.hellos_missed
        )
        yield _counters("nsus", "Node state updates.", "outcome", bus.flood_counts.value._asdict())
        if bus.config.value.demand.ipfix:
            counts = {each: bus.ipfix_counts.value.get(each, 0) for each in IPFIX_OUTCOMES}
            yield _counters("ipfix_messages", "IPFIX messages.", "outcome", counts)

    def _links(self) -> Iterator[Metric]:
        bus, routing = self._bus, self._bus.routing.value
        adjacencies = {name: each for name, each in (bus.adjacencies.value or {}).items() if each.peer}
        states = [each.state for each in adjacencies.values()]
        yield _gauges(
            "adjacencies",
            "Adjacencies.",
            "state",
            {each.value: states.count(each) for each in AdjacencyState},
        )
        up = GaugeMetricFamily(
            "dsdn_adjacency_up", "1 while the link may carry traffic.", labels=["interface", "neighbor"]
        )
        for name, each in adjacencies.items():
            up.add_metric([name, each.peer.router if each.peer else ""], each.usable)
        yield up
        faults = {
            name: bool(each.fault)
            for name, each in (bus.adjacencies.value or {}).items()
            if each.peer or each.fault
        }
        yield _gauges("adjacency_fault", "1 while the status names a fault of it.", "interface", faults)
        flaps = {name: each.flaps for name, each in adjacencies.items()}
        yield _counters("adjacency_flaps", "Times that the link has failed.", "interface", flaps)

        quality = bus.link_quality.value.items()
        for name, meaning, values in (
            (
                "delay_seconds",
                "Half the probes' round trip.",
                {key: each.delay_us / 1e6 for key, each in quality},
            ),
            (
                "loss_ratio",
                "Probes lost on the way out.",
                {key: each.loss_ppm / 1e6 for key, each in quality},
            ),
            (
                "lossy",
                "1 while it is avoided for its loss.",
                {key: float(each.lossy) for key, each in quality},
            ),
            (
                "mtu_bytes",
                "What it passes, where that is under its interface's MTU.",
                {key: float(each.mtu) for key, each in quality if each.mtu},
            ),
        ):
            yield _gauges(f"link_{name}", meaning, "interface", values)

        links = routing.view.topology.leaving[routing.view.me] if routing else ()
        sized = [link for link in links if link.capacity_bps]
        loads = routing.placement.loads_bps if routing and routing.placement else {}
        measured = {
            link.interface: bus.utilisation.value.get(link.interface, 0) / link.capacity_bps for link in sized
        }
        planned = {link.interface: loads.get(link.key, 0) / link.capacity_bps for link in sized}
        yield _gauges("link_utilisation_ratio", "Traffic sent, over capacity.", "interface", measured)
        yield _gauges(
            "link_planned_ratio", "Load that the solver planned, over capacity.", "interface", planned
        )
        protected = {name for name, bypass in routing.bypasses.items() if bypass.paths} if routing else set()
        unprotected = sum(link.interface not in protected for link in links)
        yield GaugeMetricFamily(
            "dsdn_unprotected_links", "Links that are up and have no bypass.", value=unprotected
        )

    def _traffic(self) -> Iterator[Metric]:
        placement, classes = self._bus.placement.value, self._bus.config.value.class_names
        placed = dict.fromkeys(classes, 0.0)
        for (_, name), flow in placement.flows.items() if placement else ():
            placed[name] = placed.get(name, 0) + flow.allocated_bps / 8
        unplaced = {name: placement.unplaced_bps.get(name, 0) / 8 if placement else 0 for name in classes}
        yield _gauges("placed_demand_bytes_per_second", "Demand from here that fits.", "class", placed)
        yield _gauges(
            "unplaced_demand_bytes_per_second", "Demand from here that does not fit.", "class", unplaced
        )

    def _policies(self) -> Iterator[Metric]:
        edition, routing = self._bus.policies.value.in_force, self._bus.routing.value
        if edition is None:
            return
        yield GaugeMetricFamily("dsdn_policy_version", "Of the policies in force.", value=edition.version)
        yield GaugeMetricFamily("dsdn_policy_off", "1 while they are suspended.", value=edition.off)
        flows = GaugeMetricFamily(
            "dsdn_policy_flows", "Flows from here that a policy covers.", labels=["policy", "state"]
        )
        covered = routing.under_policies() if routing else ()
        for labels, count in Counter(
            (each.verdict.policy.name, each.verdict.state) for each in covered
        ).items():
            flows.add_metric(labels, count)
        yield flows


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"dsdn_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"dsdn_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
