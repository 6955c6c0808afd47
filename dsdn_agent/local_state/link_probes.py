"""Has `dsdn router` probe our links, and follows what it finds, over gNMI."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

import grpc
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification, entries, leaf, number
from dsdn_agent.local_state.core import LocalState
from dsdn_agent.local_state.link_quality import Reading
from dsdn_agent.platform import Platform
from dsdn_agent.subscription import Subscription
from dsdn_agent.tasks import pause_before_retry, race
from dsdn_core import rpc
from dsdn_core.errors import InputError

CONTAINER = "link-probes"
SET_SECONDS = 5.0
# A new link's labels take this long to be advertised by both ends. One Set then serves for several.
PAUSE_SECONDS = 0.1
RETRY_SECONDS = 2.0
# What a flooded field holds.
_MOST = (1 << 32) - 1

# By interface, the value of each leaf of the container's config. Empty for no probes.
Settings = Mapping[str, Mapping[str, int]]


def wanted_settings(bus: Bus) -> Settings:
    """A dead link is probed too, which is how the forwarder learns that it is back."""
    view, config = bus.view.value, bus.config.value.link_probes
    if view is None or not config.enabled:
        return {}
    known = view.topology.known
    return {
        name: {
            "interval-ms": config.interval_ms,
            "multiplier": config.multiplier,
            "out-label": link.unprotected_label,
            "back-label": back.unprotected_label,
        }
        for name, link in view.own_links.items()
        for back in (known[link.peer.router].links if link.peer.router in known else ())
        if (back.interface, back.target) == (link.peer.interface, view.me)
    }


class LinkProbes:
    def __init__(self, bus: Bus, platform: Platform, core: LocalState) -> None:
        self._bus = bus
        self._platform = platform
        self._core = core
        self._tree: Tree = {}
        self._is_synced = False
        # What the router holds, for the interfaces that it can probe. The first release's can probe none.
        self._held: Settings = {}
        self._changed = Subscription(bus.view, bus.config)

    async def run(self) -> None:
        path = f"interfaces/interface[name=*]/{CONTAINER}"
        await race(
            gnmi.stay_subscribed(self._platform, gnmi.on_change([path]), self._listen, self._lost),
            self._keep_settings(),
        )

    def notified(self, notification: Any) -> None:
        apply_notification(self._tree, notification)
        if self._is_synced:
            self._read()

    def synced(self) -> None:
        self._is_synced = True
        self._read()

    def _listen(self) -> "LinkProbes":
        self._tree, self._is_synced = {}, False
        return self

    def _lost(self, _: str) -> None:
        self._held = {}
        self._core.links_probed(())

    def _read(self) -> None:
        nodes = {
            name: found
            for name, node in entries(self._tree, "interfaces", "interface")
            if leaf(found := leaf(node, CONTAINER), "state", "status")
        }
        statuses = {name: leaf(node, "state", "status") for name, node in nodes.items()}
        down = [name for name, status in statuses.items() if status == "DOWN"]
        self._core.links_failed("probes", dict.fromkeys(down, "its probes have stopped returning"))
        self._core.links_probed(name for name, status in statuses.items() if status == "UP")
        readings = {name: _reading(leaf(nodes[name], "state")) for name in nodes if statuses[name] != "OFF"}
        self._core.links_measured(readings, time.monotonic())
        held = {name: _settings(leaf(node, "config")) for name, node in nodes.items()}
        if held != self._held:
            self._held = held
            self._changed.wake()

    async def _keep_settings(self) -> None:
        with self._changed:
            while True:
                await self._changed.wait()
                await asyncio.sleep(PAUSE_SECONDS)
                error = await self._set(self._differences())
                self._bus.warn(
                    "link probes", "gnmi", [f"link probes cannot be set up: {error}"] if error else []
                )
                if error:
                    await pause_before_retry(RETRY_SECONDS)
                    self._changed.wake()

    def _differences(self) -> Settings:
        view, wanted = self._bus.view.value, wanted_settings(self._bus)
        if view is None:
            return {}
        # A restarted agent has its links before it has its neighbours' labels.
        undecided = (
            view.own_links.keys() - wanted.keys() if self._bus.config.value.link_probes.enabled else ()
        )
        return {
            name: wanted.get(name, {})
            for name, held in self._held.items()
            if name not in undecided and wanted.get(name, {}) != held
        }

    async def _set(self, changes: Settings) -> str | None:
        """Returns what went wrong, if anything."""
        if not changes:
            return None
        request = gnmi_pb2.SetRequest()
        for name, settings in changes.items():
            path = gnmi.gnmi_path(f"interfaces/interface/{CONTAINER}/config")
            path.elem[1].key["name"] = name
            if not settings:
                request.delete.append(path)
            for key, value in settings.items():
                request.update.add(path={"elem": [*path.elem, {"name": key}]}, val={"uint_val": value})
        endpoint = self._platform.gnmi
        try:
            async with rpc.open_channel(endpoint.address, endpoint.tls_files()) as channel:
                stub = gnmi_pb2_grpc.gNMIStub(channel)
                await stub.Set(request, metadata=self._platform.metadata, timeout=SET_SECONDS)
        except grpc.aio.AioRpcError as error:
            return rpc.describe(error)
        except InputError as error:
            return str(error)
        return None


def _settings(config: Any) -> dict[str, int]:
    return {key: number(value) or 0 for key, value in entries(config)} if leaf(config, "out-label") else {}


def _reading(state: Any) -> Reading:
    counted, lost, round_trip = (
        number(leaf(state, "counters", name)) or 0 for name in ("counted", "lost", "round-trip-us")
    )
    return Reading(counted, lost, min(round_trip, _MOST), min(number(leaf(state, "mtu")) or 0, _MOST))
