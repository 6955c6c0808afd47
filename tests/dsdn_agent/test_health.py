"""What a router floods of its health, and when, on a virtual clock."""

import ipaddress
from dataclasses import replace

import pytest

from dsdn_agent.health.core import STUCK_SECONDS, HealthMonitor
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Adjacency, AdjacencyState, Interface
from dsdn_agent.model.nsu import Forget, Health, Problem, Record
from dsdn_agent.pathing.egress_probes import EgressProbes
from dsdn_agent.statedb.advertisement import health_body, prefixes_body
from dsdn_agent.statedb.own_links import FORGET_SECONDS
from dsdn_agent.statedb.retirement import DEAD_SECONDS
from dsdn_core import limits
from dsdn_core.proto.exchange_pb2 import NodeHealth
from tests.dsdn_agent.test_cores import Rig


def record(origin, part, content, boot_id=1, at=0.0):
    return {(origin, part): Record(origin, part, 1, 0, b"", 0, content, at, 0, float("inf"), boot_id)}


def advertising(view, **prefixes):
    bodies = {name: prefixes_body(map(ipaddress.ip_network, texts), ()) for name, texts in prefixes.items()}
    return replace(
        view, prefixes={name: nsu.read_body(name, nsu.PREFIXES, body) for name, body in bodies.items()}
    )


@pytest.fixture
def rig():
    rig = Rig()
    HealthMonitor(rig.bus, rig.runtime, "1.0", {})
    rig.publish("view", rig.box.view)
    return rig


def flooded(rig):
    """As another router reads it."""
    return nsu.read_body("r0", nsu.HEALTH, health_body(rig.bus.health.value))


def test_a_problem_is_flooded_once_it_has_lasted_and_its_end_at_once(rig):
    rig.bus.report("gribi", "fib", ["refused"])
    rig.clock.run(0.5)
    assert not flooded(rig).problems
    rig.bus.report("gribi", "fib", ["reset"])
    rig.clock.run(1.1)
    assert flooded(rig).problems == (("fib", "reset"),)
    rig.bus.report("gribi", "fib", [])
    rig.clock.run(0.001)
    assert not flooded(rig).problems


def test_a_router_that_is_stuck_says_so_though_no_module_complains(rig):
    rig.clock.run(STUCK_SECONDS - 1)
    assert not flooded(rig).problems
    rig.clock.run(3)
    assert flooded(rig).problems == (("placement", "its solver has not answered for the present topology"),)


def test_any_amount_of_trouble_fits_and_the_config_hides_none_of_it(rig):
    rig.bus.report("config", "config", map(str, range(100)))
    rig.bus.report("disk", "host", ["\udcff" + "x" * 10_000])
    rig.clock.run(2)
    assert len(flooded(rig).problems) == limits.MAX_PROBLEMS and flooded(rig).problems[0].stage == "host"


@pytest.mark.parametrize(
    "fields",
    [
        {"problems": [{"stage": "fib", "text": "x"}] * 33},
        {"warnings": [{"stage": "fib", "text": "x" * 501}]},
        {"problems": [{"text": "no stage"}]},
        {"echo_addresses": ["example.org"]},
        {"forget": [{"id": 1}]},
    ],
)
def test_health_past_its_limits_is_refused(fields):
    with pytest.raises(nsu.BadNsuError):
        nsu.read_body("r1", nsu.HEALTH, NodeHealth(**fields).SerializeToString())


def test_health_from_before_a_rollback_does_not_count():
    health = Health("1.0", (Problem("fib", "old"),))
    records = record("r1", nsu.HEALTH, health, boot_id=2, at=20)
    assert nsu.health_of("r1", records | record("r1", nsu.LINKS, None, boot_id=1, at=10)) == health
    assert nsu.health_of("r1", records | record("r1", nsu.LINKS, None, boot_id=3, at=30)) is None
    # The first release then outbids it with an empty body.
    assert nsu.health_of("r1", record("r1", nsu.HEALTH, nsu.read_body("r1", nsu.HEALTH, b""))) is None


def test_a_setting_that_names_nothing_is_a_warning_until_it_appears(rig):
    values = {
        "interfaces": {"eht1": {}},
        "demand": {"static": [{"target": "r9", "bps": 1}, {"target": "r1", "bps": 1}]},
    }
    rig.publish("config", rig.box.config.model_validate({"router_id": "r0", "insecure": True, **values}))
    rig.publish("interfaces", {"eth1": Interface()}, seconds=5)
    interface, router = (each.text for each in flooded(rig).warnings)
    assert interface.startswith("`interfaces` names 'eht1'") and interface.endswith("did you mean 'eth1'?")
    assert router.startswith("`demand.static` names 'r9'")
    rig.publish("interfaces", {"eht1": Interface()}, seconds=1)
    assert [each.text for each in flooded(rig).warnings] == [router]


def test_echoes_go_to_an_address_that_no_other_router_shares(rig):
    lan = Interface(up=True, addresses=("10.1.0.1/24", "fd00::1/64", "fe80::1/64"), connected_prefixes=())
    loopback = Interface(up=True, loopback=True, addresses=("127.0.0.1/8", "10.9.9.9/32"))
    rig.publish("config", rig.box.config.model_validate({"router_id": "r0", "insecure": True}))
    rig.publish(
        "view", advertising(rig.box.view, r0=["10.9.9.9/32", "10.1.0.0/24", "fd00::/64"], r1=["10.9.9.9/32"])
    )
    rig.publish("interfaces", {"lan": lan, "lo": loopback}, seconds=1)
    assert flooded(rig).echo_addresses == ("10.1.0.1", "fd00::1")
    rig.publish("view", advertising(rig.box.view, r0=["10.9.9.9/32"]))
    rig.publish("interfaces", {"lan": replace(lan, up=False), "lo": loopback}, seconds=5)
    assert flooded(rig).echo_addresses == ("10.9.9.9",)


class Echoes:
    def __init__(self, rig, answers):
        self.answers, self.sent, self._answered = answers, [], []
        rig.publish("view", rig.box.view)
        rig.publish("health", Health(echo_addresses=("10.0.0.1",)))
        others = {"r1": ("10.0.1.1", "fd00:1::1"), "r2": ("10.0.2.1",)}
        for name, addresses in others.items():
            rig.publish(
                "records",
                rig.bus.records.value | record(name, nsu.HEALTH, Health("1.0", echo_addresses=addresses)),
            )
        EgressProbes(rig.bus, rig.runtime, self)

    def send_echo(self, address):
        self.sent.append(address)
        self._answered += [address] * self.answers(address)

    def answered(self):
        answered, self._answered = self._answered, []
        return answered


def test_an_egress_that_stops_answering_is_named_within_seven_seconds():
    rig = Rig()
    echoes = Echoes(rig, lambda _: True)
    rig.clock.run(10.01)
    assert set(echoes.sent) == {"10.0.1.1", "10.0.2.1"} and not rig.bus.all_problems()
    echoes.answers = lambda address: address != "10.0.2.1"
    rig.clock.run(7)
    (problem,) = rig.bus.all_problems()
    assert problem.text.startswith("echoes get no answer from r2 at 10.0.2.1;")
    # Once its neighbour says that only its agent is gone, the silence proves nothing.
    rig.publish(
        "records",
        rig.bus.records.value | record("r1", nsu.HEALTH, Health("1.0", silent_neighbors=("r2",))),
        2,
    )
    assert not rig.bus.all_problems()


def test_heavy_congestion_is_not_taken_for_a_dead_egress():
    rig = Rig()
    echoes = Echoes(rig, lambda address: echoes.sent.count(address) % 7 == 0)
    for _ in range(60):
        rig.clock.run(0.5)
        assert not rig.bus.all_problems()


@pytest.fixture
def dead_link():
    """eth1, which had a subnet of its own, has just lost r1."""
    rig = Rig()
    rig.start_statedb()
    rig.publish("view", rig.box.view)
    rig.set_eth1 = lambda *addresses, seconds=DEAD_SECONDS + 1: rig.publish(
        "interfaces", rig.bus.interfaces.value | {"eth1": Interface(True, addresses=addresses)}, seconds
    )
    rig.set_eth1("10.9.0.0/31")
    rig.set_eth1()
    dead = Adjacency(AdjacencyState.DOWN, rig.box.peers["eth1"], since=rig.clock.now)
    rig.publish("adjacencies", rig.bus.adjacencies.value | {"eth1": dead})
    return rig


def test_a_port_that_gets_a_new_subnet_stops_being_core_and_one_that_gets_its_old_does_not(dead_link):
    dead_link.set_eth1("10.9.0.0/31", "fe80::9/64")
    assert "eth1" in dead_link.bus.own_links.value
    assert dead_link.saved[-1].own_links()[0].subnets == {"10.9.0.0/31"}
    dead_link.set_eth1("10.77.0.1/24")
    assert "eth1" not in dead_link.bus.own_links.value and dead_link.bus.retired_links.value == {"eth1"}


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["r1"], False),
        (["r1", "r0"], False),
        (["r1", "r2"], True),
        (["r2"], True),
        (["r0"], True),
        (["r1", "", "lan"], True),
    ],
)
def test_a_flooded_request_forgets_just_the_dead_links_that_it_names(dead_link, names, kept):
    dead_link.publish("records", record("r2", nsu.HEALTH, Health("1.0", forget=(Forget(7, *names),))))
    assert len(dead_link.bus.own_links.value) == 2
    dead_link.clock.run(DEAD_SECONDS)
    assert set(dead_link.bus.own_links.value) == ({"eth1", "eth2"} if kept else {"eth2"})


@pytest.mark.parametrize("reachable", [True, False])
def test_the_last_link_to_a_router_that_is_cut_off_never_expires(dead_link, reachable):
    view = dead_link.box.view
    routers = {name: each for name, each in view.topology.routers.items() if reachable or name != "r1"}
    dead_link.publish(
        "view", replace(view, topology=replace(view.topology, routers=routers)), 3 * FORGET_SECONDS
    )
    assert ("eth1" in dead_link.bus.own_links.value) != reachable
