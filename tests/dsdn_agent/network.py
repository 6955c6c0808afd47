"""Real agents, routers and a solver in the test's own event loop, talking gRPC and UDP on loopback."""

import asyncio
import contextlib
import os
from dataclasses import dataclass, field

from dsdn_agent.agent import run_agent
from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.debug import status, tables
from dsdn_agent.reload import apply_config
from dsdn_core import rpc
from dsdn_core.proto import debug_pb2, debug_pb2_grpc
from dsdn_ops import pki
from dsdn_router.config import RouterConfig
from dsdn_router.server import running_router
from te_solver.service import serve
from tests.support import eventually, free_port

ALL = debug_pb2.TableRequest()


@dataclass
class Node:
    name: str
    listen: str
    settings: dict
    router_settings: dict
    bus: Bus = None
    rib: object = None
    tasks: dict = field(default_factory=dict)

    @property
    def status(self):
        return status.status(self.bus, "", 0)

    def problem(self, stage):
        return " | ".join(each.text for each in status.problems(self.bus) if each.stage == stage)

    def warning(self, stage):
        return " | ".join(each.text for each in self.bus.all_warnings() if each.stage == stage)

    def route(self, target, traffic_class="default"):
        rows = tables.paths(self.bus, ALL).routes
        return next((row for row in rows if (row.target, row.traffic_class) == (target, traffic_class)), None)

    def paths(self, target):
        """Each path as one word, such as "ABC"."""
        row = self.route(target)
        return sorted("".join(path.routers) for path in row.paths) if row else []

    def reconfigure(self, **settings):
        self.settings |= settings
        apply_config(self.bus, AgentConfig.model_validate(self.settings))


class Network:
    def __init__(self, directory):
        self.directory = directory
        self.nodes = {}
        self.solver_address = f"unix:{directory}/solver.sock"
        self.authority = pki.create_authority(directory / "ca")
        self._shared = {}
        self._channels = []

    def __getitem__(self, name):
        return self.nodes[name]

    def describe(self, links, **settings):
        """`links` are pairs of names, such as "AB". A router's interface to B is "to-B"."""
        for name in dict.fromkeys(name for link in links for name in link):
            self._add(name, settings)
        for one, other in (ends for link in links for ends in (link, link[::-1])):
            self[one].settings["interfaces"][f"to-{other}"] = {"neighbor": self[other].listen}
            self[one].router_settings["interfaces"][f"to-{other}"] = {"speed_bps": 10**9}
        return self

    async def up(self):
        await self.start_solver()
        for name in self.nodes:
            await self.start_router(name)
            self.start_agent(name)
        return self

    async def settled(self, routers=None, among=None):
        def agree():
            for task in self._tasks():
                if task.done():
                    task.result()
            statuses = [self[name].status for name in among or self.nodes]
            digests = {(each.view_digest, each.placement_digest) for each in statuses}
            expected = routers or len(self.nodes)
            return len(digests) == 1 and all(each.settled and each.routers == expected for each in statuses)

        await eventually(agree, "the network to settle")

    async def start_solver(self, server=None):
        self._shared["solver"] = asyncio.create_task(server or serve(self.solver_address, threads=1))

    async def stop_solver(self):
        await _stop(self._shared.pop("solver"))

    async def start_router(self, name):
        node, started = self[name], asyncio.Event()

        async def run():
            async with running_router(RouterConfig.model_validate(node.router_settings)) as node.rib:
                started.set()
                await node.rib.forwarder.run()

        node.tasks["router"] = asyncio.create_task(run())
        await asyncio.wait_for(started.wait(), 30)

    def start_agent(self, name):
        node = self[name]
        node.bus = Bus(AgentConfig.model_validate(node.settings))
        node.tasks["agent"] = asyncio.create_task(run_agent(node.bus))

    async def stop(self, name, process):
        await _stop(self[name].tasks.pop(process))

    def set_link(self, one, other, up):
        self[one].rib.forwarder.set_enabled(f"to-{other}", up)
        self[other].rib.forwarder.set_enabled(f"to-{one}", up)

    def channel(self, address, tls=None):
        self._channels.append(rpc.open_channel(address, tls))
        return self._channels[-1]

    def debug(self, name):
        return debug_pb2_grpc.DebugStub(self.channel(self[name].settings["debug"]))

    async def close(self):
        for channel in self._channels:
            await channel.close()
        for task in self._tasks():
            task.cancel()
        for task in self._tasks():
            await _stop(task)

    def _tasks(self):
        return [
            *(task for node in self.nodes.values() for task in node.tasks.values()),
            *self._shared.values(),
        ]

    def _add(self, name, settings):
        number = len(self.nodes) + 1
        home, host = (
            self.directory / str(number),
            f"127.{100 + os.getpid() % 100}.{os.getpid() // 100 % 256}.{number}",
        )
        ca, cert, key, _ = pki.issue(self.authority, name, home)
        router, listen = f"unix:{home}/router.sock", f"{host}:{free_port(host)}"
        agent = {
            "router_id": name,
            "state_dir": home,
            "listen": listen,
            "tls": {"ca": ca, "cert": cert, "key": key},
            "router": {"gnmi": router, "gribi": router},
            "te": {"solver": self.solver_address, "demand_pace_s": 0},
            "debug": f"unix:{home}/agent.sock",
            "interfaces": {},
            # A long hold time, since every router shares this one event loop with a busy machine.
            "hello": {"multiplier": 50},
            "probes": {"enabled": False},
        }
        for section, value in settings.items():
            agent[section] = agent.get(section, {}) | value if isinstance(value, dict) else value
        edge = {"edge": {"addresses": [f"10.0.{number}.1/24", f"fd00:{number}::1/64"]}}
        self.nodes[name] = Node(
            name,
            listen,
            agent,
            {"forwarder": "memory", "listen": router, "state_dir": home, "interfaces": edge},
        )


async def _stop(task):
    if not task.cancelling():
        task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
