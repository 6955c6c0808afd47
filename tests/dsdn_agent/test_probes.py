from types import SimpleNamespace

from dsdn_agent.bus import Bus
from dsdn_agent.config import ProbeConfig
from dsdn_agent.model.local import Interface
from dsdn_agent.model.routing import Path, Route
from dsdn_agent.pathing import probe_service
from dsdn_agent.pathing.probe_packet import probe_packet
from dsdn_agent.pathing.probes import Prober
from dsdn_agent.platform import platform_of
from dsdn_core.ids import router_key
from tests.dsdn_sim.dst.static_network import StaticNetwork


def routing(*paths, links=range(9999)):
    routes = {hops: Route("te", (Path(hops, "eth1", (), 1),)) for hops in paths}
    return SimpleNamespace(
        routes=routes, steered=(), view=SimpleNamespace(topology=SimpleNamespace(links=dict.fromkeys(links)))
    )


def run(prober, start, end, returns):
    now, sent = start, []
    while now < end:
        for hops in prober.poll(now):
            sent.append(hops)
            if returns(hops):
                prober.returned(hops)
        now = prober.deadline
    return sent


def test_a_path_that_drops_probes_fails_and_then_heals():
    prober = Prober(ProbeConfig())
    prober.follow(routing((1,), (1, 2), (1, 2, 3), (4, 5)))
    run(prober, 0, 0.9, lambda hops: 3 not in hops)
    assert prober.failed == ({(1, 2, 3)}, {3})
    prober.follow(routing((1, 2), (4, 5)))
    run(prober, 1, 1.5, lambda _: True)
    assert not prober.failed.paths


def test_a_dead_first_hop_takes_the_blame_for_every_path_behind_it():
    prober = Prober(ProbeConfig())
    prober.follow(routing((1,), (1, 2), (1, 2, 3), (4, 5)))
    run(prober, 0, 0.9, lambda hops: 1 not in hops)
    assert prober.failed == ({(1,), (1, 2), (1, 2, 3)}, {1})


def test_two_lost_probes_in_a_row_fail_nothing():
    prober, outcomes = Prober(ProbeConfig()), iter([False, False, True] * 100)
    prober.follow(routing((1, 2)))
    for second in range(20):
        run(prober, second, second + 1, lambda _: next(outcomes))
        assert not prober.failed.paths


def test_a_failed_path_is_forgotten_when_one_of_its_links_goes_down():
    prober = Prober(ProbeConfig())
    prober.follow(routing((1, 2)))
    run(prober, 0, 1, lambda _: False)
    prober.follow(routing(links=[1]))
    assert not prober.failed.paths


def test_many_paths_are_all_probed_at_a_bounded_rate():
    prober, paths = Prober(ProbeConfig()), [(1, number) for number in range(2, 1002)]
    prober.follow(routing(*paths))
    sent = run(prober, 0, 5.05, lambda _: True)
    assert set(sent) == set(paths) and len(sent) <= 1020


def test_on_a_link_that_carries_only_ip_the_same_probe_goes_in_udp(monkeypatch):
    network, sent = StaticNetwork([(0, 1), (1, 2)], lambda *_: {}), []
    box = network.boxes["r0"]
    bus = Bus(box.config)
    monkeypatch.setattr(probe_service, "_send_in_udp", lambda *arguments: sent.append(arguments))
    probes = probe_service.ProbeSockets(bus, platform_of(box.config.router), SimpleNamespace(port=4000))
    probes._link_layer = object()
    hops = box.routing.routes[router_key("r2"), "default"].paths[0].hops

    bus.interfaces.publish({"eth1": Interface(up=True, mac="02:00:00:00:00:01")})
    assert not probes.send(box.view, hops)
    bus.interfaces.publish({"eth1": Interface(up=True)})
    assert probes.send(box.view, hops)
    (token,) = probes._paths
    assert sent == [(probe_packet(box.view.topology, hops, "fe80::1", 4000, token), "fe80::1", "eth1")]
