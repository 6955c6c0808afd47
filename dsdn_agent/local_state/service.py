"""LocalState's gNMI streams."""

import time
from collections.abc import Mapping
from typing import Any

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.local_state import openconfig
from dsdn_agent.local_state.core import LocalState
from dsdn_agent.local_state.counters import Sample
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
        counted = list(openconfig.INTERFACE_COUNTER_PATHS)
        if config.counters:
            counted.append(openconfig.next_hop_counter_path(platform.default_instance))
        state = list(openconfig.STATE_PATHS)
        if platform.profile.kernel_routing:
            state.append(openconfig.CONNECTED_PREFIXES_PATH)
        # Separate streams, so that news of a link never waits behind counters or routes.
        await race(
            gnmi.stay_subscribed(
                platform, gnmi.on_change(state), lambda: _Interfaces(core), core.interfaces_lost
            ),
            gnmi.stay_subscribed(
                platform,
                gnmi.sampled(counted, config.interval_s),
                lambda: _Counters(core),
                core.counters_lost,
            ),
            self._routed_prefixes.run(),
        )


class _Interfaces:
    """Until its sync_response, a stream has listed only some of them."""

    def __init__(self, core: LocalState) -> None:
        self._core = core
        self._tree: Tree = {}
        self._synced = False

    def notified(self, notification: Any) -> None:
        apply_notification(self._tree, notification)
        if self._synced:
            self._core.interfaces_read(openconfig.read_interfaces(self._tree))

    def synced(self) -> None:
        self._synced = True
        self._core.interfaces_read(openconfig.read_interfaces(self._tree))


class _Counters:
    def __init__(self, core: LocalState) -> None:
        self._core = core

    def notified(self, notification: Any) -> None:
        tree: Tree = {}
        apply_notification(tree, notification)
        sample = Sample(
            stamp=notification.timestamp / 1e9,
            sent=openconfig.interface_octets(tree, "out"),
            received=openconfig.interface_octets(tree, "in"),
            forwarded=openconfig.next_hop_octets(tree),
        )
        self._core.counters_sampled(sample, time.monotonic())

    def synced(self) -> None:
        self._core.counters_synced(time.monotonic())
