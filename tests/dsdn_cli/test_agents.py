"""Picking agents, and the commands that wait on them."""

import pytest

from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.agents import connect
from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2_grpc
from dsdn_ops import pki
from dsdn_ops.check.reading import check
from dsdn_ops.converge import converge
from tests.dsdn_cli.square import label, remove, square
from tests.dsdn_cli.stand_in import StandIn, serving


@pytest.fixture(autouse=True)
def no_lab(tmp_path, monkeypatch):
    monkeypatch.setenv("DSDN_LAB_DIR", str(tmp_path / "labs"))
    monkeypatch.setattr(rpc, "DEFAULT_DEBUG_ADDRESS", f"unix:{tmp_path}/run/agent.sock")


async def test_an_agent_that_is_down_stops_no_other():
    async with serving(square(), down="A") as (agents, _):
        replies, unread = await agents.ask("ListNeighbors")
        assert list(replies) == ["B", "C", "D", "E"]
        assert [cause.startswith("no agent answers at unix:") for cause in unread.values()] == [True]
        with pytest.raises(OperationError, match="give its address with --target"):
            await agents.named("A")


async def test_any_agent_is_one_that_sees_the_most():
    routers = square(down="CE")
    routers["A"].status.routers = 1
    async with serving(routers) as (agents, _):
        assert (await agents.any()).name == "B"


async def test_a_misspelt_router_gets_a_suggestion():
    routers = square()
    routers["A"].view.nodes.add(name="Kansas City")
    async with serving(routers) as (agents, _):
        for typed in ("kansas city", "Kansas Ctiy", "kan"):
            with pytest.raises(InputError, match=r"did you mean 'Kansas City'\?"):
                await agents.named(typed)
        with pytest.raises(InputError, match="expected one of: A, B"):
            await agents.named("Zurich")


async def test_without_a_lab_the_local_agent_is_asked(tmp_path):
    with pytest.raises(OperationError, match="no lab is running, and no agent"):
        async with connect(AgentOptions()):
            pass
    (tmp_path / "run").mkdir()
    async with connect(AgentOptions()) as agents:
        assert [agent.address for agent in agents.members] == [rpc.DEFAULT_DEBUG_ADDRESS]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": ["router1"]}, "is not HOST:PORT"),
        ({"target": ["unix:x"], "lab": "x"}, "contradict"),
        ({"target": ["unix:x"], "cert": "a.pem"}, "go together"),
    ],
)
async def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        async with connect(AgentOptions(**options)):
            pass


async def test_mutual_tls(tmp_path):
    authority = pki.create_authority(tmp_path / "ca")
    server = rpc.new_server()
    debug_pb2_grpc.add_DebugServicer_to_server(StandIn(square()["A"]), server)
    port = rpc.listen(server, "127.0.0.1:0", pki.issue(authority, "A", tmp_path / "a", hosts=["127.0.0.1"]))
    await server.start()
    mine = pki.issue(authority, "operator", tmp_path / "operator")
    target = [f"127.0.0.1:{port}"]
    try:
        async with connect(AgentOptions(target=target, ca=mine.ca, cert=mine.cert, key=mine.key)) as agents:
            assert (await agents.any()).name == "A"
        async with connect(AgentOptions(target=target, ca=mine.ca)) as agents:
            with pytest.raises(OperationError, match="no agent answers"):
                await agents.any()
    finally:
        await server.stop(None)


async def test_check_retries_until_a_passing_fault_has_passed():
    routers = square()
    remove(routers["B"].fib.labels, label=label("BC"))
    async with serving(routers) as (agents, stand_ins):
        stand_ins["B"].after_fib_read = lambda: routers["B"].fib.CopyFrom(square()["B"].fib)
        assert (await check(agents, 60)).ok
        assert stand_ins["B"].fib_reads == 2


@pytest.mark.parametrize("moving", [False, True])
async def test_check_reports_a_difference_that_the_agent_has_since_repaired(moving):
    routers = square()
    routers["B"].fib.differences.append("label 123 is missing")
    if moving:
        routers["B"].view.digest = "newer"
        routers["B"].neighbors.neighbors[0].state = "connecting"
    async with serving(routers) as (agents, stand_ins):
        stand_ins["B"].after_fib_read = lambda: setattr(stand_ins["B"], "state", square()["B"])
        (finding,) = (await check(agents, 60)).findings
        assert finding[:2] == ("fib", "B")
        assert finding.text.startswith("label 123 is missing")
        assert stand_ins["B"].fib_reads == 1 + moving


async def test_check_names_a_router_whose_address_does_not_answer():
    async with serving(square(), down="E") as (agents, _):
        report = await check(agents, 0)
    assert "E" in report.unread
    assert not report.ok


async def test_converging_needs_every_router_to_see_the_change_and_settle():
    routers = square()
    for name in "ABCD":
        routers[name].view.te_off = True
    routers["D"].status.topology_settled = False
    async with serving(routers, down="B") as (agents, _):
        origin = await agents.named("A")
        with pytest.raises(
            OperationError, match=r"D \(still solving or programming\), E \(has not seen it\)"
        ):
            await converge(agents, origin, lambda view: view.te_off, 0)
        routers["E"].view.te_off = routers["D"].status.topology_settled = True
        convergence = await converge(agents, origin, lambda view: view.te_off, 0)
    assert convergence.confirmed == ["A", "C", "D", "E"]
    assert "B" in convergence.unconfirmed
