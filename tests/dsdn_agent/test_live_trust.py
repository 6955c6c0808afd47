"""Who may flood with a real agent."""

import asyncio

import grpc
import pytest

from dsdn_core import rpc
from dsdn_core.ids import certificate_name
from dsdn_core.proto import debug_pb2
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_core.proto.debug_pb2_grpc import DebugStub
from dsdn_core.proto.exchange_pb2_grpc import ExchangeStub
from dsdn_ops import pki
from tests.dsdn_agent.test_flooding import FUTURE_PART, raw_nsu
from tests.support import eventually, free_port


async def flood_as_b(network, tls, target="A"):
    """Returns the frames that came back, up to the first Summary."""
    frames = [
        wire.Frame(
            open={"router": "B", "interface": "to-A", "peer_interface": "to-B", "hello_key": bytes(32)}
        ),
        wire.Frame(updates={"updates": [{"nsu": raw_nsu("ghost"), "remaining_lifetime_ms": 60_000}]}),
    ]
    channel = network.channel(network["A"].listen, tls and tls._replace(server_name=certificate_name(target)))
    call = ExchangeStub(channel).Flood(timeout=30)
    for frame in frames:
        await call.write(frame)
    return [await call.read(), await call.read()]


@pytest.fixture
async def lone(network):
    network.describe(["AB"])
    await network.start_solver()
    await network.start_router("A")
    network.start_agent("A")
    await network.settled(1, among="A")
    return network["A"]


def credentials(network, kind):
    ours, elsewhere = network["A"].settings["tls"]["ca"], network.directory / "other"
    if kind == "plaintext":
        return None
    if kind == "no certificate":
        return rpc.Tls(ours)
    if kind == "another CA":
        return pki.issue(pki.create_authority(elsewhere / "ca"), "B", elsewhere)._replace(ca=ours)
    return pki.issue(network.authority, "C" if kind == "another router" else "B", elsewhere)


async def test_the_right_certificate_gets_state_in_and_out(network, lone):
    frames = await flood_as_b(network, credentials(network, "right"))
    assert [frame.WhichOneof("kind") for frame in frames] == ["open", "summary"]
    await eventually(lambda: ("ghost", FUTURE_PART) in lone.bus.records.value, "the NSU")


@pytest.mark.parametrize("kind", ["plaintext", "no certificate", "another CA", "another router"])
async def test_any_other_gets_no_state_in_or_out(network, lone, kind):
    with pytest.raises((grpc.aio.AioRpcError, asyncio.InvalidStateError)):
        await flood_as_b(network, credentials(network, kind))
    assert lone.bus.flood_counts.value == (0, 0, 0)


@pytest.mark.parametrize("kind", ["another CA", "another router"])
async def test_we_do_not_flood_to_a_server_with_the_wrong_certificate(network, kind):
    ca, cert, key, _ = credentials(network.describe(["AB"]), kind)
    network["B"].settings["tls"] = {"ca": ca, "cert": cert, "key": key}
    await network.up()

    def refusal():
        adjacency = (network["A"].bus.adjacencies.value or {}).get("to-B")
        return adjacency and adjacency.fault

    await eventually(refusal, "the dial to fail")
    await eventually(
        lambda: "the handshake fails: its certificate is" in network["A"].problem("adjacency"), "why"
    )
    assert "no new adjacency can form" in network["B"].problem("certificate")
    assert [node.bus.flood_counts.value for node in network.nodes.values()] == [(0, 0, 0)] * 2


async def test_renewed_certificates_are_used_with_no_restart(network):
    await network.describe(["AB"]).up()
    await network.settled()
    new = pki.create_authority(network.directory / "new")
    tls = pki.issue(new, "B", network.directory / "new" / "B")
    for name, path in pki.issue(new, "A", network.directory / "new" / "A")._asdict().items():
        if path:
            network["A"].settings["tls"][name].write_bytes(path.read_bytes())
    assert (await flood_as_b(network, tls))[0].open.router == "A"


async def test_many_handshakes_at_once_do_not_crash_the_server(network, lone):
    tls = credentials(network, "right")._replace(server_name=certificate_name("A"))

    async def connect_again_and_again():
        for _ in range(60):
            async with rpc.open_channel(lone.listen, tls) as channel:
                await channel.channel_ready()

    await asyncio.gather(*(connect_again_and_again() for _ in range(8)))
    assert (await flood_as_b(network, tls))[0].open.router == "A"


async def test_insecure_routers_peer_and_ignore_proxy_variables(network, monkeypatch):
    for variable in ("grpc_proxy", "https_proxy", "http_proxy"):
        monkeypatch.setenv(variable, f"http://127.0.0.1:{free_port()}")
    await network.describe(["AB"], tls=None, insecure=True).up()
    await network.settled()
    assert network["A"].paths("B") == ["AB"]


async def test_each_debug_endpoint_has_its_own_trust(network):
    network.describe(["AB"])
    local, remote = network["A"].settings["debug"], f"0.0.0.0:{free_port()}"
    network["A"].settings["debug"] = [local, {"address": remote}]
    await (await network.up()).settled()
    stranger = DebugStub(network.channel(remote.replace("0.0.0.0", "127.0.0.1")))
    change = debug_pb2.MetricChange(neighbor="B", metric=7)
    assert (await stranger.GetStatus(debug_pb2.TableRequest())).router == "A"
    for refused in (stranger.SetMetric(change), stranger.Forget(debug_pb2.ForgetRequest(router="B"))):
        with pytest.raises(grpc.aio.AioRpcError, match="needs a client certificate"):
            await refused
    await DebugStub(network.channel(local)).SetMetric(change)
    assert network["A"].route("B") and network["A"].bus.view.value.topology.routers["A"].links[0].metric == 7
