"""Where one round's fault strikes, and the means to do it."""

import asyncio
import contextlib
import os
import subprocess
from collections.abc import AsyncIterator
from dataclasses import dataclass
from ipaddress import ip_interface
from pathlib import Path

import yaml

from dsdn_core.errors import OperationError
from dsdn_lab.lab import addresses, configs, namespaces, processes
from dsdn_lab.lab.state import Lab, LabLink, LabRouter, LinkEnd
from dsdn_lab.lab.wiring import LABEL_BYTES

_EDGE_MTU = 1500


@dataclass(frozen=True)
class Scene:
    lab: Lab
    link: LabLink
    # The end of that link whose router suffers.
    near: LinkEnd
    # The round's, from which a fault makes an address that no earlier one has used.
    number: int

    @property
    def far(self) -> LinkEnd:
        return self.link.b if self.near == self.link.a else self.link.a

    @property
    def router(self) -> LabRouter:
        return self.lab.router(self.near.router)

    @property
    def neighbor(self) -> LabRouter:
        return self.lab.router(self.far.router)

    async def run(self, script: str) -> None:
        """In the router's namespace. `$FAR COMMAND` runs in its neighbour's, and `$HOST` in its host's."""
        subnet = ip_interface(addresses.of_host(self.router)[0]).network
        edge_ipv4, edge_ipv6 = addresses.of_host_port(self.router)
        variables = {
            "PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin",
            "ROUND": f"{self.number:04x}",
            "PORT": self.near.interface,
            "EDGE": addresses.HOST_PORT,
            "EDGE_IPV4": edge_ipv4,
            "EDGE_IPV6": edge_ipv6,
            "EDGE_MTU": str(_EDGE_MTU),
            "HOST": f"nsenter --net={self.router.host_namespace}",
            "HOST_PORT": addresses.HOST_INTERFACE,
            "HOST_IPV6": addresses.of_host(self.router)[1],
            "SUBNET": str(subnet),
            "MTU": str(_EDGE_MTU + LABEL_BYTES),
            "FAR": f"nsenter --net={self.neighbor.namespace}",
            "FAR_PORT": self.far.interface,
            "FAR_NAMESPACE": self.neighbor.namespace,
            "HOSTS": " ".join(router.host_namespace for router in self.lab.routers),
            "FILES": self.router.directory,
            "PINS": str(self.lab.path("bpf") / Path(self.router.directory).name),
        }

        def work() -> subprocess.CompletedProcess[str]:
            namespaces.enter(self.router.namespace)
            return subprocess.run(["sh", "-ec", script], env=variables, capture_output=True, text=True)

        done = await asyncio.to_thread(namespaces.in_own_thread, work)
        if done.returncode:
            raise OperationError(f"`{script}` failed on {self.router.name}: {done.stderr.strip()}")

    async def stop(self, daemon: str) -> None:
        await asyncio.to_thread(processes.stop, self.router, daemon)

    async def start(self, daemon: str) -> None:
        await processes.start(self.lab, self.router, daemon)

    async def restart(self, daemon: str) -> None:
        await self.stop(daemon)
        await self.start(daemon)

    def signal(self, daemon: str, number: int) -> None:
        if (pid := processes.running_pid(self.router.path(daemon))) is None:
            log = processes.log_tail(self.router.path(daemon))
            raise OperationError(f"the {daemon} of {self.router.name!r} has ended. {log}")
        os.kill(pid, number)

    @contextlib.asynccontextmanager
    async def restarted_with(self, daemon: str, **keys: object) -> AsyncIterator[None]:
        path = self.router.path(f"{daemon}.yaml")
        saved = path.read_bytes()
        configs.write_yaml(path, yaml.safe_load(saved) | keys)
        await self.restart(daemon)
        yield
        path.write_bytes(saved)
        await self.restart(daemon)
