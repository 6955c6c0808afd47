"""StateDB on the bus."""

import asyncio
import time

from dsdn_agent.bus import Bus, Subscription, Topic, changes
from dsdn_agent.model import nsu
from dsdn_agent.model.local import OwnLink
from dsdn_agent.statedb import advertisement
from dsdn_agent.statedb.changes import describe_changes
from dsdn_agent.statedb.intents import with_latest_switch
from dsdn_agent.statedb.own_links import OwnLinks
from dsdn_agent.statedb.state_file import StateFile, StoredState
from dsdn_agent.statedb.views import build_view

SAVE_RETRY_SECONDS = 5.0
LOCAL_REPAIR_HEAD_START = 0.02
LABEL_BYTES = 4
IPV6_MIN_MTU = 1280


class StateDb:
    def __init__(self, bus: Bus, file: StateFile, stored: StoredState) -> None:
        self._bus = bus
        self._file = file
        self._stored = stored
        self._own = OwnLinks(stored.router_id, stored.own_links())
        self._links: Topic[dict[str, OwnLink]] = Topic(dict(self._own.links))
        # The config that the labels were assigned under, which is the one to advertise with them.
        self._config = Topic(bus.config.value)
        self._solver_version = Topic(stored.solver_version)
        self._prefixes_body: Topic[bytes | None] = Topic(None)
        self._resumed = asyncio.Event()
        bus.intent.publish(stored.intent())
        bus.stored_intent.publish(stored.intent())

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for job in (
                self._track_links,
                self._pack_prefixes,
                self._advertise,
                self._build_views,
                self._save,
            ):
                tasks.create_task(job())

    async def _track_links(self) -> None:
        bus = self._bus
        local = bus.config, bus.interfaces, bus.adjacencies, bus.fib
        with Subscription(*local, bus.placement, bus.records) as inputs:
            while True:
                config, interfaces, adjacencies = (
                    bus.config.value,
                    bus.interfaces.value,
                    bus.adjacencies.value,
                )
                if interfaces is not None and adjacencies is not None:
                    now, records = time.monotonic(), bus.records.value
                    self._own.update(config.labels, interfaces, adjacencies, bus.fib.value, now, records)
                    self._links.publish(dict(self._own.links))
                    self._config.publish(config)
                    if self._own.resumed:
                        self._resumed.set()
                    bus.report("labels", "adjacency", self._own.problems)
                    bus.report("mtu", "mtu", self._mtu_problems())
                if (placement := bus.placement.value) and not placement.te_off:
                    self._solver_version.publish(placement.version)
                await inputs.wait(self._own.deadline)

    def _mtu_problems(self) -> list[str]:
        config, interfaces = self._bus.config.value, self._bus.interfaces.value or {}
        # A Linux router fragments or tells the sender what fits, but IPv6 cannot go below its minimum.
        packet = IPV6_MIN_MTU if config.router.whole_profile.kernel_routing else config.edge_mtu
        needed = packet + 2 * LABEL_BYTES * config.labels.max_depth
        return [
            f"{name!r} has MTU {mtu}; {packet} bytes under a path and a bypass need {needed}"
            for name, link in self._own.links.items()
            if link.usable and name in interfaces and 0 < (mtu := interfaces[name].mtu) < needed
        ]

    async def _pack_prefixes(self) -> None:
        """Apart from the rest, so that news of a link never waits for a long list of prefixes."""
        bus, packed = self._bus, None
        await self._resumed.wait()
        async for _ in changes(bus.config, bus.interfaces, bus.listed_prefixes, self._links):
            config, listed = bus.config.value, bus.listed_prefixes.value
            addresses = advertisement.edge_addresses(config, bus.interfaces.value or {}, self._links.value)
            if listed and packed != (listed, addresses):
                packed = listed, addresses
                body = await asyncio.to_thread(advertisement.prefixes_body, listed.routed(), addresses)
                self._prefixes_body.publish(body)

    async def _advertise(self) -> None:
        bus = self._bus
        local = self._config, bus.interfaces, bus.intent, bus.demand, bus.utilisation
        await self._resumed.wait()
        async for _ in changes(*local, self._links, self._solver_version, self._prefixes_body):
            await self._let_local_repair_go_first()
            config, intent, links = self._config.value, bus.intent.value, self._links.value
            bus.advertisement.publish(
                {
                    nsu.LINKS: advertisement.links_body(
                        config, links.values(), bus.interfaces.value or {}, intent, self._solver_version.value
                    ),
                    nsu.SWITCH: advertisement.switch_body(intent.switch),
                    nsu.PREFIXES: self._prefixes_body.value,
                    nsu.DEMAND: advertisement.demand_body(config, bus.demand.value),
                    nsu.UTILISATION: advertisement.utilisation_body(bus.utilisation.value, links),
                }
            )

    async def _let_local_repair_go_first(self) -> None:
        """After a silent failure only we can start the bypass. Flooding and solving would hold that up."""
        bus, deadline = self._bus, time.monotonic() + LOCAL_REPAIR_HEAD_START
        with Subscription(bus.fib) as fib:
            while bus.fib.value.connected and (done := bus.fib.value.programmed):
                lit = {name for name, each in (bus.interfaces.value or {}).items() if each.up}
                dead = {name for name, link in self._links.value.items() if not link.usable} & lit
                in_use = {name for name, link in done.view.own_links.items() if link.usable}
                if dead.isdisjoint(in_use) or time.monotonic() >= deadline:
                    return
                await fib.wait(deadline)

    async def _build_views(self) -> None:
        bus = self._bus
        async for _ in changes(bus.records, self._links):
            old, records = bus.view.value, bus.records.value
            view = build_view(self._stored.router_id, records, self._links.value, old)
            if view is None or view is old:
                continue
            for event in describe_changes(old, view, records, time.monotonic()) if old else ():
                bus.announce(event)
            bus.view.publish(view)
            bus.intent.publish(with_latest_switch(bus.intent.value, view.switch))

    async def _save(self) -> None:
        bus = self._bus
        with Subscription(self._links, bus.demand, bus.intent, self._solver_version) as inputs:
            await inputs.wait()
            while True:
                intent, links = bus.intent.value, list(self._links.value.values())
                state = self._stored.updated(links, bus.demand.value, intent, self._solver_version.value)
                try:
                    await asyncio.to_thread(self._file.save, state)
                except OSError as error:
                    bus.report("state file", "view", [f"cannot write {self._file.path}: {error.strerror}"])
                    await inputs.wait(time.monotonic() + SAVE_RETRY_SECONDS)
                else:
                    bus.report("state file", "view", [])
                    bus.stored_intent.publish(intent)
                    await inputs.wait()
