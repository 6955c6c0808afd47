"""grpcurl against the debug service, with nothing but reflection."""

import asyncio
import json

import pytest

from dsdn_core.ids import certificate_name
from interop.engines import run
from tests.dsdn_agent.conftest import network as network
from tests.support import free_port


@pytest.fixture
def grpcurl(go):
    program = go.program("github.com/fullstorydev/grpcurl", "v1.9.3", "cmd/grpcurl")
    return lambda *arguments, **options: asyncio.to_thread(run, program, *arguments, timeout=60, **options)


async def test_it_lists_describes_calls_and_watches(network, grpcurl):
    await network.describe(["AB"]).up()
    await network.settled()
    agent = ["-plaintext", network["A"].settings["debug"].replace("unix:", "unix://")]
    assert {"dsdn.v1.Debug", "grpc.health.v1.Health"} <= set((await grpcurl(*agent, "list")).stdout.split())
    assert "rpc WatchPaths" in (await grpcurl(*agent, "describe", "dsdn.v1.Debug")).stdout
    assert json.loads((await grpcurl(*agent, "grpc.health.v1.Health/Check")).stdout) == {"status": "SERVING"}

    methods = (await grpcurl(*agent, "list", "dsdn.v1.Debug")).stdout.split()
    replies = {
        name.rpartition(".")[2]: json.loads((await grpcurl(*agent, name)).stdout)
        for name in methods
        if ".List" in name
    }
    assert len(replies) >= 7 and "10.0.2.0/24" in json.dumps(replies["ListFib"])
    watch = await grpcurl("-max-time", 5, *agent, "dsdn.v1.Debug/WatchNeighbors", check=False)
    assert "to-B" in watch.stdout and "DeadlineExceeded" in watch.stderr


async def test_it_drains_a_router_over_mutual_tls(network, grpcurl):
    settings, address = network.describe(["AB"])["A"].settings, f"127.0.0.1:{free_port()}"
    tls = settings["tls"]
    settings["debug"] = {"address": address, "tls": tls}
    await network.up()
    await network.settled()
    server = ["-cacert", tls["ca"], "-authority", certificate_name("A")]
    assert (await grpcurl(*server, "-connect-timeout", 3, address, "list", check=False)).returncode != 0
    await grpcurl(
        *server,
        "-cert",
        tls["cert"],
        "-key",
        tls["key"],
        "-d",
        '{"undrain": false}',
        address,
        "dsdn.v1.Debug/Drain",
    )
    assert network["A"].bus.intent.value.drained
