"""What reaches the agent from neighbours, the solver and its disk. Whatever it accepts, it must then use."""

import contextlib
import ipaddress

import structlog.testing

from dsdn_agent.config import AgentConfig
from dsdn_agent.debug.status import others
from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.exchange.hello import write_hello
from dsdn_agent.exchange.port import Identity, Port
from dsdn_agent.model import nsu
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Intent, OwnLink, Peer
from dsdn_agent.model.routing import Placement
from dsdn_agent.model.view import View
from dsdn_agent.pathing.planner import Planner
from dsdn_agent.pathing.solve_rpc import BadPlacementError, read_placement, solve_request
from dsdn_agent.programmer.entries import EntryBuilder
from dsdn_agent.statedb import advertisement
from dsdn_agent.statedb.changes import describe_changes
from dsdn_agent.statedb.own_links import OwnLinks
from dsdn_agent.statedb.state_file import StateFile, StoredState
from dsdn_agent.statedb.views import build_view
from dsdn_core.ids import router_key
from dsdn_core.proto.exchange_pb2 import Frame, Hello, Nsu, Open
from dsdn_core.proto.solver_pb2 import SolveResponse
from fuzz.inputs import SCRATCH, as_file, parse
from fuzz.targets import Target
from te_solver import solve
from te_solver.wire import from_request, to_response

_RING = "ABCD"
_KEY = bytes(16)


def _config(name: str) -> AgentConfig:
    return AgentConfig.model_validate(
        {
            "router_id": name,
            "insecure": True,
            "site": "far" if name in "BC" else None,
            "labels": {"encoding": "sublabel"},
            "interfaces": {"west": {"risk_groups": ["duct"]}},
            "classes": [{"name": "gold", "dscp": [46]}, {"name": "default"}],
            "demand": {"static": [{"target": other, "bps": 10**9} for other in ("A", "C", "site:far")]},
        }
    )


def _links(name: str) -> dict[str, OwnLink]:
    at = _RING.index(name)
    west, east = Peer(_RING[at - 1], "east", "fe80::1", ""), Peer(_RING[at - 3], "west", "fe80::1", "")
    return {
        "west": OwnLink("west", west, 50_000, 50_001, 1, usable=True, advertised=True),
        "east": OwnLink("east", east, 50_002, 50_003, 2, usable=True, advertised=True),
    }


_HEALTH = nsu.Health(
    "1.0", (nsu.Problem("fib", "refused"),), (), 5, ("10.0.0.1", "fd00::1"), (nsu.Forget(1, "C"),), ("A",)
)


def _bodies(name: str) -> dict[int, bytes]:
    config, links = _config(name), _links(name)
    prefixes = [ipaddress.ip_network(each) for each in (f"10.0.{ord(name)}.0/24", f"2001:db8:{name}::/48")]
    return {
        nsu.LINKS: advertisement.links_body(config, links.values(), {}, Intent(), 1),
        nsu.SWITCH: advertisement.switch_body(nsu.Switch(1, name)),
        nsu.PREFIXES: advertisement.prefixes_body(prefixes, ()),
        nsu.DEMAND: advertisement.demand_body(config, {}),
        nsu.UTILISATION: advertisement.utilisation_body(
            {"west": 5}, {"west": 3}, links, {"west": nsu.LinkQuality(9, 1, 1400)}
        ),
        nsu.HEALTH: advertisement.health_body(_HEALTH) or b"",
    }


def _frame(origin: str, bodies: dict[int, bytes], sequence: int) -> Frame:
    frame = Frame()
    for part, body in bodies.items():
        raw = Nsu(origin=origin, part=part, sequence=sequence, body=body).SerializeToString()
        frame.updates.updates.add(nsu=raw, remaining_lifetime_ms=60_000)
    return frame


def _flooder() -> Flooder:
    """That of A, which has heard from all the others."""
    flooder = Flooder("A", 1, lambda: 0.0)
    flooder.advertise(_BODIES["A"])
    for peer in "west", "east":
        flooder.peer_up(peer)
    for name in _RING[1:]:
        flooder.receive("west", _frame(name, _BODIES[name], 1), 0.0)
    flooder.poll(0.0)
    return flooder


def _view(records: nsu.Records, previous: View | None = None) -> View:
    view = build_view("A", records, _links("A"), previous)
    assert view is not None
    return view


def _program(view: View, placement: Placement) -> None:
    planner, builder = Planner(), EntryBuilder()
    for routing in (
        planner.plan(_VIEW, _PLACEMENT),
        planner.repair(view, _PLACEMENT),
        planner.plan(view, placement),
    ):
        builder.build(routing, _CONFIG.class_instances)


_CONFIG = _config("A")
_BODIES = {name: _bodies(name) for name in _RING}
_RECORDS = _flooder().database.records
_VIEW = _view(_RECORDS)
_REQUEST = solve_request(_VIEW, "k-capacity")
_REPLY = to_response(solve(*from_request(_REQUEST), threads=1))
_PLACEMENT = read_placement(_VIEW, _REQUEST, _REPLY)


def _hello(data: bytes) -> None:
    """Once as it is, and once with the tag that only the neighbour could give it."""
    port = Port(Identity("A", 1, 9350), "east", _KEY, _CONFIG.hello)
    port.set_carrier(True, 0.0)
    port.hello_received(data + _KEY, "fe80::1", 0.0)
    port.stream_opened(Open(router="B", interface="west", boot_id=2, hello_key=_KEY), 0.0)
    if hello := parse(Hello, data):
        port.hello_received(write_hello(hello, _KEY), "fe80::1", 0.1)
    for now in 0.1, 1.0, 1000.0:
        port.poll(now)
        assert port.deadline > now


def _flood_frame(data: bytes) -> None:
    if frame := parse(Frame, data):
        flooder = _flooder()
        flooder.receive("east", frame, 1.0)
        for now in 1.0, 100.0:
            flooder.poll(now)
            while flooder.next_frame("west", now) or flooder.next_frame("east", now):
                pass
            view = _view(flooder.database.records)
            assert view.topology.routers["A"].fingerprint == _VIEW.topology.routers["A"].fingerprint


def _nsu_body(data: bytes) -> None:
    """The first byte picks the part. One router's NSU must never make the solver refuse the whole view."""
    part = data[0] % (len(nsu.PARTS) + 1) if data else 0
    if not part:
        return
    try:
        content = nsu.read_body("B", part, data[1:])
    except nsu.BadNsuError:
        return
    records = {**_RECORDS, ("B", part): _RECORDS["B", part]._replace(content=content)}
    view = _view(records, _VIEW)
    assert view.digest == _view(records).digest
    describe_changes(_VIEW, view, records, 0.0)
    others(view, records)
    request = solve_request(view, "k-capacity")
    _program(view, read_placement(view, request, to_response(solve(*from_request(request), threads=1))))


def _solver_reply(data: bytes) -> None:
    if reply := parse(SolveResponse, data):
        with contextlib.suppress(BadPlacementError):
            _program(_VIEW, read_placement(_VIEW, _REQUEST, reply))


def _state_file(data: bytes) -> None:
    as_file("agent-state.json", data)
    with contextlib.closing(StateFile(SCRATCH)) as file, structlog.testing.capture_logs():
        state = file.load("A")
    own = OwnLinks("A", state.own_links())
    own.update(_CONFIG.labels, {}, {}, FibStatus(inherited=frozenset()), 0.0)
    links, intent = list(own.links.values()), state.intent()
    for part, body in {
        nsu.LINKS: advertisement.links_body(_CONFIG, links, {}, intent, state.solver_version),
        nsu.SWITCH: advertisement.switch_body(intent.switch),
        nsu.DEMAND: advertisement.demand_body(_CONFIG, state.rates()),
    }.items():
        nsu.read_body("A", part, body)
    StoredState.model_validate_json(state.updated(links, state.rates(), intent, 1).model_dump_json())


_HELLO = Hello(
    router="B", interface="west", boot_id=2, counter=1, heard_boot_id=1, interval_ms=100, stream_port=1
)
_SUMMARY = Frame(summary={"entries": [{"origin": "B", "part": 1, "sequence": 1}]})
_STATE = StoredState(router_id="A").updated(
    list(_links("A").values()), {(router_key("B"), "gold"): 5}, Intent(True, frozenset("B")), 1
)

HELLO = Target(_hello, [_HELLO.SerializeToString()])
FRAME = Target(
    _flood_frame,
    [each.SerializeToString() for each in (_SUMMARY, *(_frame(name, _BODIES[name], 2) for name in "AB"))],
)
NSU = Target(_nsu_body, [bytes([part]) + body for part, body in _BODIES["B"].items()])
SOLVER_REPLY = Target(_solver_reply, [_REPLY.SerializeToString()])
STATE_FILE = Target(_state_file, [_STATE.model_dump_json().encode()])
