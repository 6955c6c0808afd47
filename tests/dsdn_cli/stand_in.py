"""A debug server that serves a RouterState, which the test may change between calls."""

import asyncio
import contextlib
import tempfile

from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.agents import connect
from dsdn_core import rpc
from dsdn_core.proto import debug_pb2 as pb
from dsdn_core.proto import debug_pb2_grpc


class StandIn(debug_pb2_grpc.DebugServicer):
    def __init__(self, state):
        self.state = state
        self.after_fib_read = lambda: None
        self.fib_reads = 0

    async def GetStatus(self, request, context):
        return self.state.status

    async def ListNeighbors(self, request, context):
        return self.state.neighbors

    async def ListTopology(self, request, context):
        return pb.TopologyTable(views=[self.state.view])

    async def ListPaths(self, request, context):
        return self.state.paths

    async def ListBypasses(self, request, context):
        return self.state.bypasses

    async def ListFib(self, request, context):
        reply = pb.FibTable(fibs=[self.state.fib])
        self.fib_reads += 1
        self.after_fib_read()
        return reply


@contextlib.asynccontextmanager
async def serving(routers, down=""):
    """Yields the agents and the stand-ins. Routers in `down` have an address, and nothing behind it."""
    stand_ins = {name: StandIn(state) for name, state in routers.items()}
    servers = []
    with tempfile.TemporaryDirectory() as directory:
        addresses = {name: f"unix:{directory}/{name}" for name in routers}
        for name in routers.keys() - set(down):
            servers.append(server := rpc.new_server())
            debug_pb2_grpc.add_DebugServicer_to_server(stand_ins[name], server)
            rpc.listen(server, addresses[name])
            await server.start()
        try:
            async with connect(AgentOptions(target=list(addresses.values()))) as agents:
                yield agents, stand_ins
        finally:
            await asyncio.gather(*(server.stop(None) for server in servers))
