"""Whole agents while their solver, their router or their own state lets them down."""

import asyncio
import json
import shutil

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dsdn_agent.agent import run_agent
from dsdn_agent.bus import Bus
from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.proto import gribi_pb2, gribi_pb2_grpc, solver_pb2_grpc
from dsdn_router.server import RIB_FILE
from te_solver.service import SolverService
from tests.dsdn_agent.network import ALL
from tests.dsdn_agent.test_live import demand, square
from tests.support import eventually


async def health(network, name, service=""):
    stub = health_pb2_grpc.HealthStub(network.channel(network[name].settings["debug"]))
    reply = await stub.Check(health_pb2.HealthCheckRequest(service=service))
    return reply.status == reply.SERVING


async def healed(network):
    await network.settled()
    await eventually(lambda: not any(node.status.problems for node in network.nodes.values()), "no problems")


async def faulty_solver(address, spoil):
    class Faulty(SolverService):
        async def Solve(self, request, context):
            return await spoil(await super().Solve(request, context))

    server = rpc.new_server()
    solver_pb2_grpc.add_SolverServicer_to_server(Faulty(1), server)
    rpc.listen(server, address)
    await server.start()
    try:
        await asyncio.Future()
    finally:
        await server.stop(None)


async def never_answer(_):
    await asyncio.Future()


async def reverse_hops(reply):
    reply.flows.links = reply.flows.links[4:] + reply.flows.links[:4]
    return reply


async def cut_a_column(reply):
    reply.flows.weights += b"\0"
    return reply


async def test_without_a_solver_working_paths_stay_and_the_rest_are_repaired(network):
    a = await square(network)
    a.reconfigure(demand=demand(1_400_000_000))
    await eventually(lambda: a.paths("C") == ["ABC", "ADC"], "a split")
    await network.stop_solver()
    await eventually(lambda: "cannot connect" in a.problem("placement"), "the solver to be missed")
    assert not await health(network, "A") and not await health(network, "A", "placement")
    assert await health(network, "A", "fib") and a.paths("C") == ["ABC", "ADC"]
    network.set_link("A", "B", up=False)
    await eventually(lambda: (a.paths("C"), a.paths("B")) == (["ADC"], ["ADCB"]), "the repair")
    assert a.route("C").origin == "repaired"
    await network.start_solver()
    await healed(network)
    assert await health(network, "A")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (never_answer, "DEADLINE_EXCEEDED"),
        (reverse_hops, "does not lead there"),
        (cut_a_column, "columns differ"),
    ],
)
async def test_a_slow_or_lying_solver_is_reported_and_not_obeyed(network, spoil, cause):
    a = await square(network, te={"timeout_s": 1})
    await network.stop_solver()
    await network.start_solver(faulty_solver(network.solver_address, spoil))
    a.reconfigure(demand=demand(1_400_000_000))
    await eventually(lambda: cause in a.problem("placement"), cause)
    assert a.paths("C") == ["ABC"]
    assert [
        each.flaps for node in network.nodes.values() for each in node.bus.adjacencies.value.values()
    ] == [0] * 8
    await network.stop_solver()
    await network.start_solver()
    await healed(network)
    assert a.paths("C") == ["ABC", "ADC"]


async def test_a_router_that_restarts_empty_with_a_port_fewer_is_read_and_programmed_anew(network):
    a = await square(network)
    await network.stop("A", "router")
    await eventually(
        lambda: "stale" in a.problem("gnmi") and "gRIBI" in a.problem("fib"), "both to be missed"
    )
    (a.settings["state_dir"] / RIB_FILE).unlink()
    del a.router_settings["interfaces"]["to-B"]
    await network.start_router("A")
    network["B"].rib.forwarder.set_enabled("to-A", False)
    await eventually(lambda: a.paths("B") == ["ADCB"], "the port to be missed")
    await healed(network)
    assert len((await network.debug("A").ListFib(ALL)).fibs[0].prefixes) == 3 * 2 * 5


async def test_a_full_table_blocks_no_other_entry_and_heals_when_there_is_room(network):
    network.describe(["AB"])["A"].router_settings["tables"] = {"prefixes": 12}
    await network.up()
    await network.settled()
    network["B"].reconfigure(prefixes={"static": ["192.0.2.0/24"]})
    problem = await eventually(lambda: network["A"].problem("fib"), "a refusal")
    assert "refuses prefix 192.0.2.0/24" in problem and problem.endswith("and 2 more")
    assert len((await network.debug("A").ListFib(ALL)).fibs[0].prefixes) == 12
    network["B"].reconfigure(prefixes={"static": ["192.0.2.0/24"], "connected": False})
    await eventually(lambda: not network["A"].problem("fib"), "room")
    await healed(network)
    assert {each.prefix for each in (await network.debug("A").ListFib(ALL)).fibs[0].prefixes} == {
        "192.0.2.0/24"
    }


class Relay(gribi_pb2_grpc.gRIBIServicer):
    """Stands before a router and can swallow its operations."""

    def __init__(self, channel):
        self.stub = gribi_pb2_grpc.gRIBIStub(channel)
        self.deaf = False

    async def Modify(self, requests, context):
        async for response in self.stub.Modify(
            each async for each in requests if not (self.deaf and each.operation)
        ):
            yield response

    async def Get(self, request, context):
        async for response in self.stub.Get(request):
            yield response


async def test_a_router_that_never_acknowledges_is_reported_and_tried_again(network):
    a, address = network.describe(["AB"], router={"ack_timeout_s": 1})["A"], f"unix:{network.directory}/relay"
    relay, server = Relay(network.channel(a.settings["router"]["gribi"])), rpc.new_server()
    gribi_pb2_grpc.add_gRIBIServicer_to_server(relay, server)
    rpc.listen(server, address)
    await server.start()
    a.settings["router"]["gribi"] = address
    await network.up()
    await network.settled()
    relay.deaf = True
    network["B"].reconfigure(prefixes={"static": ["192.0.2.0/24"]})
    await eventually(lambda: "has not acknowledged" in a.problem("fib"), "the silence to be noticed")
    relay.deaf = False
    await healed(network)
    assert "192.0.2.0/24" in {
        each.prefix for each in (await network.debug("A").ListFib(ALL)).fibs[0].prefixes
    }
    await server.stop(None)


async def test_another_client_s_entries_are_left_alone_and_its_damage_is_repaired(network):
    a = await square(network, router={"audit_interval_s": 0.2})
    label = a.bus.view.value.own_links["to-B"].protected_label
    stub = gribi_pb2_grpc.gRIBIStub(network.channel(a.settings["router"]["gribi"]))
    call, common = stub.Modify(), {"network_instance": "DEFAULT", "election_id": {"low": 1000}}
    foreign = {"index": 7, "next_hop": {"ip_address": {"value": "192.0.2.1"}}}
    for request in (
        {
            "params": {
                "redundancy": "SINGLE_PRIMARY",
                "persistence": "PRESERVE",
                "ack_type": "RIB_AND_FIB_ACK",
            }
        },
        {"election_id": {"low": 1000}},
        {
            "operation": [
                {"id": 1, "op": "ADD", "next_hop": foreign, **common},
                {"id": 2, "op": "DELETE", "mpls": {"label_uint64": label}, **common},
            ]
        },
    ):
        await call.write(gribi_pb2.ModifyRequest(**request))
        await call.read()
    await eventually(
        lambda: any(f"label {label} is missing" in e.event.text for e in a.bus.events.value), "the audit"
    )
    await healed(network)
    assert label in [each.label for each in (await network.debug("A").ListFib(ALL)).fibs[0].labels]
    reading = stub.Get(gribi_pb2.GetRequest(name="DEFAULT", aft="NEXTHOP"))
    assert 7 in [entry.next_hop.index async for response in reading for entry in response.entry]


def from_the_future(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99, "regions": ["north"]}))


@pytest.mark.parametrize(
    "tamper",
    [
        lambda path: None,
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b'{"lin\xff'),
        from_the_future,
    ],
    ids=["intact", "missing", "corrupt", "newer"],
)
async def test_a_restarted_agent_writes_nothing(network, tamper):
    a = await square(network)
    a.reconfigure(demand=demand(1_400_000_000))
    await eventually(lambda: a.paths("C") == ["ABC", "ADC"], "a split")
    await network.settled()
    await network.stop("A", "agent")
    writes = {name: network[name].status.fib_writes for name in "BCD"} | {"A": 0}
    state = a.settings["state_dir"] / "agent-state.json"
    tamper(state)
    network.start_agent("A")
    await healed(network)
    assert {name: node.status.fib_writes for name, node in network.nodes.items()} == writes
    await eventually(state.exists, "a new state file")
    assert ("regions" in json.loads(state.read_text())) == (tamper is from_the_future)


async def test_a_state_file_that_cannot_be_written_is_reported_and_routing_goes_on(network):
    a = await square(network)
    (a.settings["state_dir"] / "agent-state.new").mkdir()
    network.set_link("A", "B", up=False)
    await eventually(
        lambda: "agent-state.json" in a.warning("host") and a.paths("B") == ["ADCB"], "a warning"
    )
    shutil.rmtree(a.settings["state_dir"] / "agent-state.new")
    network.set_link("A", "B", up=True)
    await healed(network)


async def test_a_second_agent_on_the_same_router_refuses_to_start(network):
    await network.describe(["AB"]).up()
    await network.settled()
    config = network["A"].bus.config.value
    with pytest.raises(OperationError, match="another agent is running"):
        await run_agent(Bus(config))
    with pytest.raises(OperationError, match="cannot listen for hellos"):
        await run_agent(Bus(config.model_copy(update={"state_dir": network.directory / "elsewhere"})))
    await healed(network)


async def test_a_database_larger_than_grpc_s_default_limit_syncs(network):
    network.describe(["AB"], classes=[{"name": "default"}])
    await network.up()
    await network.settled()
    big = {part: bytes([part]) * 1_000_000 for part in range(11, 17)}
    network.set_link("A", "B", up=False)
    await network.settled(1, among="A")
    network["A"].bus.advertisement.publish(network["A"].bus.advertisement.value | big)
    await eventually(lambda: ("A", 15) in network["A"].bus.records.value, "the parts to be issued")
    network.set_link("A", "B", up=True)
    await eventually(
        lambda: {("A", part) for part in big} <= network["B"].bus.records.value.keys(), "the sync"
    )
