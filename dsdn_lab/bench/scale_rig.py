"""One real agent, solver and router, each in its process, among stand-in neighbours on loopback."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc

from dsdn_agent.config import AgentConfig, HelloConfig
from dsdn_agent.model.local import AdjacencyState
from dsdn_agent.trust.files import TlsFiles
from dsdn_agent.trust.verifier import Verifier
from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.proto.debug_pb2 import Status, TableRequest
from dsdn_core.proto.debug_pb2_grpc import DebugStub
from dsdn_core.proto.exchange_pb2 import Nsu
from dsdn_lab.bench.figures import peak_megabytes
from dsdn_lab.bench.scale_neighbor import HOST, Neighbor
from dsdn_ops import pki

# It sorts after the neighbours' names.
AGENT = "~agent"
_PATIENCE_SECONDS = 180


class Rig:
    def __init__(self, directory: Path, channel: grpc.aio.Channel, signed: bool) -> None:
        self.directory = directory
        self.authority = pki.create_authority(directory / "ca")
        self._signed = signed
        self._identities: dict[str, tuple[rpc.Tls, Verifier | None]] = {}
        self.debug = DebugStub(channel)
        self.neighbors: list[Neighbor] = []
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def identity(self, router: str) -> tuple[rpc.Tls, Verifier | None]:
        if router not in self._identities:
            tls = pki.issue(self.authority, router, self.directory / f"tls-{len(self._identities)}")
            signer = (
                Verifier(router, TlsFiles(router, tls).credentials, {}, time.time) if self._signed else None
            )
            self._identities[router] = tls, signer
        return self._identities[router]

    def seal(self, nsu: Nsu) -> bytes:
        """As its origin would flood it."""
        signer = self.identity(nsu.origin)[1] if self._signed else None
        return signer.seal(nsu) if signer else nsu.SerializeToString()

    async def status(self) -> Status:
        status: Status = await self.debug.GetStatus(TableRequest())
        return status

    async def until(self, condition: Callable[[Status], object], what: str, every: float = 0.05) -> Status:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        problems = []
        while time.monotonic() < deadline:
            with contextlib.suppress(grpc.aio.AioRpcError):
                if condition(status := await self.status()):
                    return status
                problems = [problem.text for problem in status.problems]
            for name, process in self.processes.items():
                if process.poll() is not None:
                    raise OperationError(f"the {name} has exited: {self._log(name)[-2000:]}")
            await asyncio.sleep(every)
        raise OperationError("; ".join([f"waited {_PATIENCE_SECONDS} s for {what}", *problems]))

    def peak_megabytes(self) -> float:
        """The most that the agent has ever had resident."""
        return peak_megabytes(self.processes["agent"].pid)

    def last_solve_seconds(self) -> float:
        lines = [json.loads(line) for line in self._log("solver").splitlines() if line.startswith("{")]
        return float([line["seconds"] for line in lines if line["event"] == "solved"][-1])

    def start(self, daemon: str, config: Mapping[str, Any]) -> None:
        path = self.directory / f"{daemon}.yaml"
        path.write_text(json.dumps(config))
        with (self.directory / f"{daemon}.log").open("wb") as log:
            self.processes[daemon] = subprocess.Popen(
                [sys.executable, "-P", "-m", "dsdn_cli", daemon, "--config", path],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, "GRPC_VERBOSITY": "NONE"},
            )

    def stop(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()

    def _log(self, daemon: str) -> str:
        return (self.directory / f"{daemon}.log").read_text(errors="replace")


@contextlib.asynccontextmanager
async def running(
    settings: Mapping[str, Any], far_ends: Sequence[tuple[str, str]], hello: HelloConfig, signed: bool = False
) -> AsyncIterator[Rig]:
    """`settings` are the agent's, and `far_ends` gives the router and interface beyond each of its own."""
    async with contextlib.AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dsdn-scale-")))
        channel = await stack.enter_async_context(rpc.open_channel(f"unix:{directory}/agent.sock"))
        rig = Rig(directory, channel, signed)
        stack.callback(rig.stop)
        rig.neighbors += [
            Neighbor(name, interface, hello, *rig.identity(name)) for name, interface in far_ends
        ]
        stack.push_async_callback(_cancel, [asyncio.create_task(each.run()) for each in rig.neighbors])
        _start_daemons(rig, settings, pki.issue(rig.authority, AGENT, directory / "agent"))
        await rig.until(
            lambda status: (
                status.placement_digest
                and status.fib_writes
                and all(each.port.adjacency.state is AdjacencyState.UP for each in rig.neighbors)
            ),
            "the agent to meet its neighbours",
        )
        yield rig


def checked(settings: Mapping[str, Any]) -> AgentConfig:
    return AgentConfig.model_validate({"router_id": AGENT, "insecure": True, **settings})


def _start_daemons(rig: Rig, settings: Mapping[str, Any], tls: rpc.Tls) -> None:
    router, solver, debug = (f"unix:{rig.directory}/{name}.sock" for name in ("router", "solver", "agent"))
    interfaces = {
        name: {**interface, "neighbor": neighbor.address}
        for (name, interface), neighbor in zip(settings["interfaces"].items(), rig.neighbors, strict=True)
    }
    rig.start("solver", {"listen": solver, "log": {"level": "debug", "format": "json"}})
    rig.start(
        "router",
        {
            "forwarder": "memory",
            "listen": router,
            "state_dir": "router",
            "interfaces": {name: {} for name in interfaces},
        },
    )
    rig.start(
        "agent",
        {
            **settings,
            "router_id": AGENT,
            "state_dir": "agent",
            "listen": f"{HOST}:0",
            "tls": {"ca": str(tls.ca), "cert": str(tls.cert), "key": str(tls.key)},
            "interfaces": interfaces,
            "router": {"gnmi": router, "gribi": router},
            "te": {"solver": solver},
            "debug": debug,
        },
    )


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
