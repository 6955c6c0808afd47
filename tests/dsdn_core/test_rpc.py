import asyncio
import subprocess
import sys

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.ids import certificate_name, link_key, router_key, site_key
from tests.support import ROOT, free_port


@pytest.fixture
async def address():
    server = rpc.new_server()
    rpc.add_health_and_reflection(server, [])
    port = rpc.listen(server, "127.0.0.1:0")
    await server.start()
    yield f"127.0.0.1:{port}"
    await server.stop(None)


@pytest.mark.parametrize("zone", ["eth1", "12", "25"])
def test_a_zone_is_escaped_for_grpc(zone):
    assert rpc.dial_target(rpc.join_address(f"fe80::2%{zone}", 9350)) == f"ipv6:[fe80::2%25{zone}]:9350"


def test_only_unix_sockets_and_loopback_are_local():
    addresses = ["unix:/a", "127.0.0.9:1", "[::1]:1", "localhost:1", "[::]:1", "0.0.0.0:1", "router:1"]
    assert [rpc.is_local(each) for each in addresses] == [True] * 4 + [False] * 3


async def test_a_port_that_is_taken_is_a_clear_error(address):
    with pytest.raises(OperationError, match="cannot listen"):
        rpc.listen(rpc.new_server(), address)


async def test_an_idle_stream_that_pings_often_is_not_punished(address):
    options = [
        ("grpc.keepalive_time_ms", 1100),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.enable_http_proxy", 0),
    ]
    async with grpc.aio.insecure_channel(address, options) as channel:
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        await watch.read()
        # A server with default settings hangs up at the fourth ping.
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(watch.read(), 6)


def test_ids_never_change_since_routers_of_different_releases_share_them():
    assert (router_key("A"), site_key("A"), link_key("A", "eth1"), certificate_name("A")) == (
        5832698304176232831,
        3287394526405191167,
        14530496213336319735,
        "r559aead08264d5795d3909718cdd05abd49572e8.dsdn",
    )


async def test_a_new_channel_does_not_wait_out_an_old_one_s_back_off():
    address, request = f"127.0.0.1:{free_port()}", health_pb2.HealthCheckRequest()
    async with rpc.open_channel(address) as old:
        with pytest.raises(grpc.aio.AioRpcError) as refused:
            await health_pb2_grpc.HealthStub(old).Check(request)
        assert (
            rpc.describe(refused.value)
            == "cannot connect: Connection refused; start what should listen there, or correct the address"
        )
        server = rpc.new_server()
        rpc.add_health_and_reflection(server, [])
        rpc.listen(server, address)
        await server.start()
        # A call on a channel that is backing off fails at once.
        async with rpc.open_channel(address) as new:
            reply = await health_pb2_grpc.HealthStub(new).Check(request)
        await server.stop(None)
    assert reply.status == reply.SERVING


def test_a_renewal_during_handshakes_does_not_crash_the_server(tmp_path):
    command = [sys.executable, "-m", "tests.dsdn_core.renewal", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr[-2000:]
