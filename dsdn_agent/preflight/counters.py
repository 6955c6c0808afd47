"""Whether the router has interface counters, and how often they change."""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from typing import Any

from dsdn_agent.config import AgentConfig
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.local_state import openconfig, paths
from dsdn_agent.local_state.rates import RATE_LASTS, SLOWEST_REFRESH_SECONDS
from dsdn_agent.preflight.report import ROUTER_ERRORS, Report

CHECK = "interface counters"


class _MeasuredError(Exception):
    """Ends a subscription."""


class CounterWatcher:
    """A first change may come at any point of a period, so it takes two."""

    def __init__(self) -> None:
        self.period: float | None = None
        self._octets: dict[str, int] = {}
        self._changed_at: dict[str, float] = {}

    def take(self, counters: Iterable[tuple[str, int]], now: float) -> None:
        for name, octets in counters:
            if self._octets.setdefault(name, octets) != octets:
                if name in self._changed_at:
                    self.period = now - self._changed_at[name]
                self._octets[name], self._changed_at[name] = octets, now

    def notified(self, notification: Any) -> None:
        tree: Tree = {}
        apply_notification(tree, notification)
        for way in ("in", "out"):
            counters = openconfig.interface_octets(tree, way)
            self.take(((f"{way} {name}", octets) for name, octets in counters), time.monotonic())
        if self.period is not None:
            raise _MeasuredError

    def synced(self) -> None:
        pass


async def check_counters(config: AgentConfig, report: Report, wait: float) -> None:
    """`wait` is the longest that it watches them."""
    platform, interval = report.platform, config.demand.interval_s
    wanted = gnmi.joined([], gnmi.each_sampled(paths.counter_paths(platform.profile, False), interval))
    watcher = CounterWatcher()
    try:
        tree = await gnmi.first_state(platform, wanted, config.router.ack_timeout_s) if wanted else {}
        if not any(openconfig.interface_octets(tree, "out")):
            report.add(CHECK, "warning", f"there are none, so {paths.COSTS['interface-counters']}")
            return
        # `dsdn router` reads its counters for each sample.
        if platform.profile.kernel_routing or not wait:
            report.add(CHECK, "ok", f"sampled every {interval:g} s")
            return
        with contextlib.suppress(_MeasuredError, TimeoutError):
            async with asyncio.timeout(wait):
                await gnmi.subscribe(platform, wanted, watcher)
    except ROUTER_ERRORS as error:
        fix = "demand: {interval_s: 10}  # or skip the path interface-counters"
        report.failed(CHECK, error, "", fix)
        return
    judge_period(watcher.period, interval, wait, report)


def judge_period(period: float | None, interval: float, wait: float, report: Report) -> None:
    if period is None:
        report.add(
            CHECK, "warning", f"none changed twice in {wait:g} s: they are slower, or no traffic flows"
        )
    elif period > SLOWEST_REFRESH_SECONDS:
        fix = f"demand: {{interval_s: {period:.0f}}}"
        report.add(CHECK, "warning", f"they change only every {period:.0f} s", agent_fix=fix)
    elif period > RATE_LASTS * interval:
        report.add(CHECK, "ok", f"they change every {period:.2g} s, and demand will follow that slowly")
    else:
        report.add(CHECK, "ok", f"they change with each sample, every {interval:g} s")
