"""The Solve RPC, over real sockets."""

import asyncio
import contextlib
import signal
import subprocess
import sys
import threading

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from dsdn_core import rpc
from dsdn_core.errors import InputError
from dsdn_core.ids import certificate_name
from dsdn_core.proto import solver_pb2 as pb
from dsdn_core.proto.solver_pb2_grpc import SolverStub
from dsdn_ops import pki
from te_solver import Algorithm, BypassPolicy, Options, checks, service, solve
from te_solver.config import load_solver_config
from te_solver.wire import from_response, to_request
from tests.support import DSDN, ROOT
from tests.te_solver.networks import G, assert_valid, network, random_problem

PAIR = network([("AB", G, 1)], [("AB", G)])


@pytest.fixture
def address(tmp_path_factory):
    return f"unix:{tmp_path_factory.mktemp('s')}/solver.sock"


@pytest.fixture
async def channel(address):
    server = asyncio.create_task(service.serve(address))
    await asyncio.sleep(0)
    async with rpc.open_channel(address) as opened:
        await opened.channel_ready()
        yield opened
    server.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await server


async def test_the_rpc_answers_as_the_library_does(channel):
    for seed in range(12):
        problem = random_problem(seed)
        exceptions = ((0, Algorithm("shortest")), (1, Algorithm(version=7)))
        options = Options(Algorithm(headroom_ppm=1000), exceptions, [None, 1][seed % 2], BypassPolicy())
        ours = solve(problem, options)
        theirs = from_response(await SolverStub(channel).Solve(to_request(problem, options)))
        assert (list(theirs.flows), list(theirs.unreachable)) == (list(ours.flows), list(ours.unreachable))
        assert (theirs.digest, theirs.bypasses, theirs.warnings) == (
            ours.digest,
            ours.bypasses,
            ours.warnings,
        )
        assert theirs.loads_bps.tolist() == ours.loads_bps.tolist()


async def test_an_empty_request_is_solved(channel):
    assert (await SolverStub(channel).Solve(pb.SolveRequest())).algorithm == "waterfill"


async def test_targets_are_found_by_id_and_unknown_ones_left_out(channel):
    request = to_request(PAIR, Options())
    # Ids that agree in all their low bits.
    request.routers[0].id, request.routers[1].id = 2 << 40, 1 << 40
    targets = b"".join((number << 40).to_bytes(8, "little") for number in (1, 3, 0))
    request.demands[0].CopyFrom(pb.Demands(source=0, targets=targets, classes=bytes(3), bps=bytes(24)))
    request.demands.add(source=1, targets=(2 << 40).to_bytes(8, "little"), classes=bytes(1), bps=bytes(8))
    placement = from_response(await SolverStub(channel).Solve(request))
    assert [flow[:2] for flow in placement.flows] == [(0, 1), (1, 0)] and not len(placement.unreachable)


def rows(count, bps=1, target=None):
    targets = target or to_request(PAIR, Options()).demands[0].targets
    return pb.Demands(targets=targets * count, classes=bytes(count), bps=bps.to_bytes(8, "little") * count)


def link(**columns):
    return pb.Links(**{"sources": [0], "targets": [1], "capacities_bps": [1], "metrics": [1]} | columns)


# Each is merged into a good request.
MALFORMED = {
    "link 2: its target is 9": {"links": link(targets=[9])},
    "link 2: its capacity": {"links": link(capacities_bps=[2**64 - 1])},
    "link metrics has 2 values where 3": {"links": link(metrics=[])},
    "link 5 is drained": {"links": pb.Links(drained=[5])},
    "risk group 'duct' lists a link": {"links": pb.Links(risk_groups=[pb.RiskGroup(name="duct", links=[2])])},
    "more than one router is named 'A'": {"routers": [pb.Router(id=1, name="A")]},
    "the same id": {"routers": [pb.Router(id=1, name="C"), pb.Router(id=1, name="D")]},
    "router 2: its buckets": {"routers": [pb.Router(id=1, buckets=10**6)]},
    "1 classes but 3 bytes of targets": {"demands": [rows(1, target=b"abc")]},
    "demand 1: its rate": {"demands": [rows(1, bps=2**63)]},
    "one pair and class add up": {"demands": [rows(2, bps=10**15)]},
    "the demands add up": {"demands": [rows(20_000, bps=10**15)]},
    "site 'S' must list": {"sites": [pb.Site(id=1, name="S")]},
    "unknown algorithm 'magic'": {"algorithm": pb.Algorithm(name="magic")},
    "a headroom of 2": {"algorithm": pb.Algorithm(headroom_ppm=2_000_000)},
    "unknown bypass strategy": {"bypass": pb.BypassPolicy(strategy="magic")},
    "the headend is router 2": {"headend": 2},
}
OVERSIZED = {
    "routers": {"routers": [pb.Router()] * checks.MAX_ROUTERS},
    "links": {"links": pb.Links(sources=[0] * checks.MAX_LINKS)},
    "demands": {"demands": [pb.Demands(classes=bytes(checks.MAX_DEMANDS))]},
}


@pytest.mark.parametrize(
    ("faults", "code"),
    [(MALFORMED, grpc.StatusCode.INVALID_ARGUMENT), (OVERSIZED, grpc.StatusCode.RESOURCE_EXHAUSTED)],
)
async def test_bad_requests_are_refused_and_the_service_lives_on(channel, faults, code):
    for message, fault in faults.items():
        request = to_request(PAIR, Options())
        request.links.ClearField("ids")
        request.MergeFrom(pb.SolveRequest(**fault))
        with pytest.raises(grpc.aio.AioRpcError) as refusal:
            await SolverStub(channel).Solve(request)
        assert refusal.value.code() == code and message in refusal.value.details()
    assert (await SolverStub(channel).Solve(to_request(PAIR, Options()))).digest == solve(PAIR).digest


async def test_bytes_that_are_no_request_are_refused(channel):
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await channel.unary_unary(f"/{service.SERVICE_NAME}/Solve")(b"\xff\xff\xff")
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize(
    ("older", "newer", "outcome"),
    [
        ("agent", "agent", grpc.StatusCode.CANCELLED),
        ("agent", "other", grpc.StatusCode.OK),
        ("", "", grpc.StatusCode.OK),
    ],
)
async def test_a_newer_request_cancels_an_older_one_of_its_session(
    channel, monkeypatch, older, newer, outcome
):
    began, may_go_on = threading.Event(), threading.Event()

    def held_once(*args, **options):
        if not began.is_set():
            began.set()
            may_go_on.wait(60)
        return solve(*args, **options)

    monkeypatch.setattr(service, "solve", held_once)
    requests = [to_request(PAIR, Options()) for _ in range(2)]
    requests[0].session, requests[1].session = older, newer
    first = SolverStub(channel).Solve(requests[0])
    await asyncio.to_thread(began.wait, 60)
    assert (await SolverStub(channel).Solve(requests[1])).digest == solve(PAIR).digest
    may_go_on.set()
    assert await first.code() == outcome


async def test_health_and_reflection(channel):
    for name in "", service.SERVICE_NAME:
        reply = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
        assert reply.status == reply.SERVING
    question = reflection_pb2.ServerReflectionRequest(list_services="")
    [reply] = [
        each
        async for each in reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo([question])
    ]
    assert "dsdn.v1.Solver" in [each.name for each in reply.list_services_response.service]


async def test_the_command_serves_tls_and_exits_cleanly(tmp_path, address):
    files = pki.issue(pki.create_authority(tmp_path / "ca"), "r1", tmp_path)
    config = tmp_path / "solver.yaml"
    config.write_text(
        "listen: {address: 'unix:unused', tls: {ca: ca.crt, cert: router.crt, key: router.key}}"
    )
    trusted, request = files._replace(server_name=certificate_name("r1")), to_request(PAIR, Options())
    with subprocess.Popen([*DSDN, "solver", "--config", config, "--listen", address]) as daemon:
        try:
            async with rpc.open_channel(address, trusted) as channel:
                reply = await SolverStub(channel).Solve(request, wait_for_ready=True, timeout=120)
            assert reply.digest == solve(PAIR).digest
            async with rpc.open_channel(address, trusted._replace(cert=None, key=None)) as channel:
                assert await SolverStub(channel).Solve(request).code() == grpc.StatusCode.UNAVAILABLE
        finally:
            daemon.send_signal(signal.SIGTERM)
    assert daemon.returncode == 0


def test_the_config_opens_nothing_to_the_network_by_accident(tmp_path):
    with pytest.raises(InputError, match="open to the network"):
        load_solver_config(None, listen="192.0.2.1:9351", threads=None)
    (tmp_path / "solver.yaml").write_text("insecure: true\nthreads: 3")
    assert load_solver_config(tmp_path / "solver.yaml", listen="192.0.2.1:9351", threads=1).threads == 1


async def test_the_custom_solver_in_the_docs(tmp_path, address):
    script = tmp_path / "fewest_hops.py"
    script.write_text((ROOT / "docs" / "custom-solver.md").read_text().split("```python")[1].split("```")[0])
    problem = network([("AB", G, 1), ("BC", G, 1), ("AC", G, 9)], [("AC", G // 2)])
    with subprocess.Popen([sys.executable, script, address]) as daemon:
        try:
            async with rpc.open_channel(address) as channel:
                reply = await SolverStub(channel).Solve(
                    to_request(problem, Options()), wait_for_ready=True, timeout=120
                )
        finally:
            daemon.terminate()
    assert_valid(problem, from_response(reply))
    assert (reply.algorithm, from_response(reply).flows.links.tolist()) == ("fewest-hops", [4])
