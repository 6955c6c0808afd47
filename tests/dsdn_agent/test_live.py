"""Whole agents in good health."""

import json
import os

import grpc
import pytest
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from dsdn_agent.debug import tables
from dsdn_core.proto import debug_pb2 as api
from dsdn_core.proto import debug_pb2_grpc
from dsdn_core.proto.gribi_pb2 import AFTOperation
from dsdn_core.proto.solver_pb2_grpc import SolverStub
from tests.dsdn_agent.network import ALL
from tests.support import eventually, free_port

SQUARE = ["AB", "BC", "CD", "DA"]


async def square(network, **settings):
    """A reaches C through B, and through D at a higher metric."""
    network.describe(SQUARE, **settings)
    network["A"].settings["interfaces"]["to-D"]["metric"] = 15
    await network.up()
    await network.settled()
    return network["A"]


def demand(bps, target="C"):
    return {"static": [{"target": target, "bps": bps}]}


async def egress_of(network, prefix):
    """Where the FIB of A sends a prefix: the first interface, and how many labels."""
    fib = (await network.debug("A").ListFib(ALL)).fibs[0]
    groups = [each.group for each in fib.prefixes if (each.prefix, each.traffic_class) == (prefix, "default")]
    indices = {member.next_hop for group in fib.groups if group.id in groups for member in group.members}
    return sorted((each.interface, len(each.push)) for each in fib.next_hops if each.index in indices)


async def test_demand_that_overflows_the_short_path_is_split(network):
    a = await square(network)
    assert a.paths("C") == ["ABC"]
    a.reconfigure(demand=demand(1_400_000_000))
    await eventually(lambda: a.paths("C") == ["ABC", "ADC"], "a split")
    await network.settled()
    assert a.route("C").allocated_bps == 1_400_000_000
    assert await egress_of(network, "10.0.3.0/24") == [("to-B", 1), ("to-D", 1)]


async def test_a_link_that_slows_down_is_a_change_of_topology(network):
    a = await square(network)
    a.reconfigure(demand=demand(500_000_000))
    network["B"].reconfigure(interfaces=network["B"].settings["interfaces"] | {
        "to-C": {"neighbor": network["C"].listen, "capacity_bps": 100_000_000}
    })  # fmt: skip
    await eventually(lambda: "ADC" in a.paths("C"), "traffic to move")


async def test_a_failure_is_timed_through_its_stages(network):
    a = await square(network)
    network.set_link("B", "C", up=False)

    def timed():
        rows = tables.events(a.bus, ALL).events
        return next((row for row in rows if row.text.endswith("down") and row.HasField("program_ms")), None)

    event = await eventually(timed, "the event")
    assert event.origin in ("B", "C") and event.HasField("propagate_ms") and event.HasField("compute_ms")
    assert a.paths("C") == ["ADC"]


async def test_a_shared_prefix_goes_to_its_nearest_owner_and_moves_when_that_fails(network):
    await square(network)

    async def leaves_by(*expected):
        async def check():
            return await egress_of(network, "192.0.2.0/24") == list(expected)

        await eventually(check, f"the prefix to leave by {expected}")

    for name in "BD":
        network[name].reconfigure(prefixes={"static": ["192.0.2.0/24"]})
    await leaves_by(("to-B", 0))
    network.set_link("A", "B", up=False)
    await leaves_by(("to-D", 0))
    network["D"].reconfigure(prefixes={})
    await leaves_by(("to-D", 2))
    network["B"].reconfigure(prefixes={})
    await leaves_by()


async def test_te_chooses_among_the_routers_of_a_site(network):
    a = await square(network)
    for name in "BD":
        network[name].reconfigure(site="east", prefixes={"static": ["192.0.2.0/24"]})
    a.reconfigure(demand=demand(1_400_000_000, "site:east"))
    await eventually(lambda: a.paths("site:east") == ["AB", "AD"], "a split over the site")
    await network.settled()
    assert await egress_of(network, "192.0.2.0/24") == [("to-B", 0), ("to-D", 0)]


async def test_a_drain_survives_a_restart_and_a_drained_router_is_still_reached(network):
    a = await square(network)
    await network.debug("B").Drain(api.DrainRequest())
    await network.stop("B", "agent")
    network.start_agent("B")
    await network.settled()
    assert (a.paths("C"), a.paths("B")) == (["ADC"], ["AB"])
    await network.debug("B").Drain(api.DrainRequest(undrain=True))
    await eventually(lambda: a.paths("C") == ["ABC"], "the undrain")


async def test_a_command_cannot_lift_the_config_s_drain(network):
    network.describe(["AB"])["A"].settings["interfaces"]["to-B"]["drained"] = True
    await network.up()
    await network.settled()
    with pytest.raises(grpc.aio.AioRpcError, match=r"interfaces\.to-B\.drained"):
        await network.debug("A").Drain(api.DrainRequest(neighbor="B", undrain=True))


async def test_the_latest_press_of_the_red_button_holds_and_outlives_its_router(network):
    a = await square(network)
    a.reconfigure(demand=demand(1_400_000_000))
    await network.debug("D").SetTe(api.SetTeRequest(off=True))
    await network.settled()
    assert (a.status.algorithm, a.paths("C")) == ("shortest", ["ABC"])
    network.set_link("D", "A", up=False)
    network.set_link("D", "C", up=False)
    await network.settled(3, among="ABC")
    assert a.status.algorithm == "shortest"
    assert (await network.debug("B").SetTe(api.SetTeRequest(off=False))).counter == 2
    network.set_link("D", "A", up=True)
    await network.settled()
    assert network["D"].status.algorithm == "waterfill"


async def test_a_preview_changes_nothing(network):
    a = await square(network)
    a.reconfigure(demand=demand(1000))
    await eventually(lambda: a.route("C").demand_bps, "demand")
    await network.settled()
    preview = await network.debug("D").Preview(api.PreviewRequest(headend="A", drain_router="B"))
    assert ["".join(path.routers) for path in preview.paths] == ["ADC"]
    assert a.paths("C") == ["ABC"]


async def test_a_snapshot_replays_to_the_same_digest_and_holds_no_secret(network, capfd):
    await square(network, router={"username": "admin", "password": "hunter2"})
    snapshot = await network.debug("A").GetSnapshot(ALL)
    replayed = await SolverStub(network.channel(network.solver_address)).Solve(snapshot.problem)
    assert replayed.digest == snapshot.placement_digest
    assert json.loads(snapshot.config)["router"]["username"] == "admin"
    assert b"hunter2" not in snapshot.SerializeToString() and "hunter2" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("table", ["Status", "Neighbors", "Topology", "Paths", "Bypasses", "Fib", "Events"])
async def test_a_watch_sends_the_table_and_then_its_changes(network, table):
    await network.describe(["AB", "BC", "CA"]).up()
    await network.settled()
    call = getattr(network.debug("A"), f"Watch{table}")(ALL, timeout=30)
    first = await call.read()
    network.set_link("A", "B", up=False)
    assert await call.read() != first


async def test_a_watch_of_a_fib_at_rest_reads_it_once(network):
    a = network.describe(["AB"])["A"]
    await network.up()
    await network.settled()
    await network.debug("A").ListFib(ALL)
    status = a.bus.fib.value
    await network.debug("A").WatchFib(ALL, timeout=30).read()
    await network.debug("A").GetStatus(ALL)
    # A watch reads again only when this has changed.
    assert a.bus.fib.value is status


async def test_the_debug_service_can_be_found_by_reflection(network):
    await network.describe(["AB"]).up()
    await network.settled()
    stub = reflection_pb2_grpc.ServerReflectionStub(network.channel(network["A"].settings["debug"]))
    reply = await stub.ServerReflectionInfo([reflection_pb2.ServerReflectionRequest(list_services="")]).read()
    assert {"dsdn.v1.Debug", "grpc.health.v1.Health"} <= {
        each.name for each in reply.list_services_response.service
    }


async def test_a_listener_that_the_network_could_reach_refuses_changes(network, monkeypatch):
    monkeypatch.setattr("dsdn_core.rpc.is_local", lambda _: False)
    address = network.describe(["AB"])["A"].settings["debug"] = f"127.0.0.1:{free_port()}"
    await network.up()
    await network.settled()
    stub = debug_pb2_grpc.DebugStub(network.channel(address))
    assert (await stub.GetStatus(ALL)).router == "A"
    for call in (stub.Drain(api.DrainRequest()), stub.SetTe(api.SetTeRequest(off=True))):
        with pytest.raises(grpc.aio.AioRpcError, match="PERMISSION_DENIED"):
            await call
    # Nor does reading the FIB start a repair.
    label, writes = (
        network["A"].bus.view.value.own_links["to-B"].protected_label,
        network["A"].status.fib_writes,
    )
    network["A"].rib.apply(
        AFTOperation(network_instance="DEFAULT", op="DELETE", mpls={"label_uint64": label})
    )
    for _ in range(2):
        assert list((await stub.ListFib(ALL)).fibs[0].differences) == [f"label {label} is missing"]
    assert network["A"].status.fib_writes == writes


async def test_a_destination_beyond_the_label_depth_is_named_and_sublabels_reach_it(network):
    await network.describe(["AB", "BC", "CD"], labels={"max_depth": 1}).up()
    await network.settled()
    assert network["A"].problem("placement") == "no path of at most 2 hops leads to D"
    for node in network.nodes.values():
        node.reconfigure(labels={"max_depth": 1, "encoding": "sublabel"})
    await eventually(lambda: network["A"].paths("D") == ["ABCD"], "a path to D")
    await network.settled()
    assert len(network["A"].route("D").paths[0].labels) == 1 and not network["A"].problem("placement")


async def test_a_router_on_shortest_paths_is_planned_around_and_another_mismatch_is_reported(network):
    a = await square(network)
    b = network["B"]
    b.reconfigure(te=b.settings["te"] | {"algorithm": "shortest"}, demand=demand(800_000_000))
    a.reconfigure(demand=demand(700_000_000))
    await eventually(lambda: "ADC" in a.paths("C") and a.status.settled, "A to make room")
    assert b.paths("C") == ["BC"]
    b.reconfigure(te=b.settings["te"] | {"algorithm": "waterfill", "headroom": 0.5})
    assert "B" in await eventually(lambda: a.problem("placement"), "the mismatch")


async def test_a_core_link_too_small_for_its_labels_is_reported(network):
    network.describe(["AB"])["A"].router_settings["interfaces"]["to-B"]["mtu"] = 1300
    network["B"].router_settings["interfaces"]["to-A"]["mtu"] = 1500
    await network.up()
    await network.settled()
    assert (
        network["A"].problem("mtu") == "'to-B' has MTU 1300; 1280 bytes under a path and a bypass need 1376"
    )
    assert network["B"].problem("mtu") == (
        "to-A has MTU 1500, and A's to-B has 1300, so larger frames are lost; give both ends the same"
    )


async def test_a_router_that_cannot_fragment_needs_room_for_a_whole_packet(network):
    network.describe(["AB"], router={"profile": {"kernel_routing": False}})
    network["A"].router_settings["interfaces"]["to-B"]["mtu"] = 1500
    await network.up()
    await network.settled()
    assert (
        network["A"].problem("mtu") == "'to-B' has MTU 1500; 1500 bytes under a path and a bypass need 1596"
    )


async def test_the_agent_never_forks(network):
    forks = []
    os.register_at_fork(before=lambda: forks.append(True))
    await square(network)
    network.set_link("A", "B", up=False)
    await eventually(lambda: network["A"].paths("C") == ["ADC"], "a new path")
    assert not forks
