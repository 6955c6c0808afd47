"""LocalState's gNMI streams."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.local_state import bfd, openconfig, paths
from dsdn_agent.local_state.core import LocalState
from dsdn_agent.local_state.counters import Sample
from dsdn_agent.local_state.link_probes import LinkProbes
from dsdn_agent.local_state.routed_prefixes import RoutedPrefixes
from dsdn_agent.model.local import Rates
from dsdn_agent.platform import Platform
from dsdn_agent.runtime import Runtime
from dsdn_agent.tasks import race


class LocalStateService:
    def __init__(
        self, bus: Bus, runtime: Runtime, platform: Platform, demand: Rates, foreign: Mapping[str, int]
    ) -> None:
        self._bus = bus
        self._platform = platform
        self._core = LocalState(bus, runtime, demand, foreign)
        self._routed_prefixes = RoutedPrefixes(bus, runtime, platform)

    async def run(self) -> None:
        core, platform, config = self._core, self._platform, self._bus.config.value.demand
        state = _State(core, platform.default_instance)
        # Separate streams, so that news of a link never waits behind counters or routes.
        streams = [
            gnmi.stay_subscribed(
                platform,
                gnmi.on_change(paths.REQUIRED),
                lambda: _Tree(state.openconfig_read),
                state.openconfig_lost,
                gnmi.each_on_change(paths.state_paths(platform.profile)),
                partial(self._refused, "state"),
            ),
            self._routed_prefixes.run(),
        ]
        if counted := paths.counter_paths(platform.profile, config.counters):
            streams.append(
                gnmi.stay_subscribed(
                    platform,
                    [],
                    lambda: _Counters(self._bus, core),
                    core.counters_lost,
                    gnmi.each_sampled(counted, config.interval_s),
                    partial(self._refused, "counter"),
                )
            )
        if native := paths.native_paths(platform.profile):
            # A request has one origin. Without an answer, the links' MTU is reported as unknown.
            streams.append(
                gnmi.stay_subscribed(
                    platform.with_profile(origin=""),
                    [],
                    lambda: _Tree(state.native_read),
                    state.native_lost,
                    gnmi.each_on_change(native),
                    partial(self._refused, "native"),
                )
            )
        if platform.profile.kernel_routing:
            streams.append(LinkProbes(self._bus, platform, core).run())
        await race(*streams)

    def _refused(self, stream: str, reasons: Mapping[str, str]) -> None:
        texts = {
            name: f"the router refuses the path {name}, so {paths.COSTS[name]}: {reason}"
            for name, reason in reasons.items()
        }
        # The config asks for these, and without them TE takes the network for idle.
        unmeasured = texts.pop("next-hop-counters", "")
        remedy = "; set `demand.counters: false` and use IPFIX, or raise `demand.interval_s`"
        self._bus.report(f"{stream} paths", "gnmi", [unmeasured + remedy] if unmeasured else [])
        self._bus.warn(f"{stream} paths", "gnmi", texts.values())


class _State:
    """The interfaces, from the latest of both models."""

    def __init__(self, core: LocalState, default_instance: str) -> None:
        self._core = core
        self._default_instance = default_instance
        self._openconfig: Tree | None = None
        self._native: Tree = {}
        self._bfd = bfd.BfdSessions()

    def openconfig_read(self, tree: Tree) -> None:
        self._openconfig = tree
        sessions = *bfd.in_openconfig(tree), *bfd.in_srlinux(self._native, self._default_instance, tree)
        self._core.links_failed("bfd", self._bfd.failed_links(sessions))
        self._core.interfaces_read(openconfig.read_interfaces(tree, self._default_instance, self._native))

    def native_read(self, tree: Tree) -> None:
        self._native = tree
        if self._openconfig is not None:
            self.openconfig_read(self._openconfig)

    def native_lost(self, _: str) -> None:
        """Its MTUs stand. What its BFD sessions do meanwhile is old news by the time we hear it."""
        self.native_read({name: node for name, node in self._native.items() if name != "bfd"})

    def openconfig_lost(self, cause: str) -> None:
        self._openconfig = None
        self._bfd.failed_links(())
        self._core.interfaces_lost(cause)


class _Tree:
    """Until its sync_response, a stream has told only a part."""

    def __init__(self, changed: Callable[[Tree], None]) -> None:
        self._changed = changed
        self._tree: Tree = {}
        self._synced = False

    def notified(self, notification: Any) -> None:
        apply_notification(self._tree, notification)
        if self._synced:
            self._changed(self._tree)

    def synced(self) -> None:
        self._synced = True
        self._changed(self._tree)


class _Counters:
    def __init__(self, bus: Bus, core: LocalState) -> None:
        self._bus = bus
        self._core = core
        self._next_hops = openconfig.NextHopCounters()

    def notified(self, notification: Any) -> None:
        self._next_hops.keep(self._bus.fib.value.next_hops)
        tree: Tree = {}
        apply_notification(tree, notification)
        sample = Sample(
            stamp=notification.timestamp / 1e9,
            sent=openconfig.interface_octets(tree, "out"),
            received=openconfig.interface_octets(tree, "in"),
            forwarded=self._next_hops.read(tree),
        )
        self._core.counters_sampled(sample, time.monotonic())

    def synced(self) -> None:
        self._core.counters_synced(time.monotonic())
