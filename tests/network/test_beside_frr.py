"""dSDN and FRR's IS-IS on the same routers. A labelled packet is dSDN's, and a bare one is FRR's."""

import json

import pytest

from dsdn_lab.lab import configs, frr, processes, traffic
from dsdn_lab.lab.traffic import Stream
from tests.network.support import (
    Capture,
    cables,
    configure_frr,
    lab_of,
    ok,
    pings,
    require_namespaces,
    run_in,
    write_topology,
)
from tests.support import eventually, require_program

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    require_program("vtysh")
    topology = write_topology(tmp_path_factory.mktemp("frr"), cables(("a", "m", 10), ("m", "z", 10)))
    with lab_of(topology, "--frr") as lab:
        yield lab


def carried_by(lab, protocol, address=""):
    async def check():
        with Capture(lab, "a", "m") as capture:
            [outcome] = await traffic.play(lab, [Stream("a", "z", address=address)], 0.05)
        return outcome.delivered() == 1 and {"dsdn" if stack else "frr" for stack in capture.stacks} == {
            protocol
        }

    return check


def connect(a, z):
    for near, far in ((a, z), (z, a)):
        peer = f"neighbor {far.loopback_ipv4}"
        session = (
            f"{peer} remote-as internal",
            f"{peer} update-source {near.loopback_ipv4}",
            f"{peer} timers connect 1",
        )
        configure_frr(near.name, "router bgp 65000", *session)


async def restart_router(lab, name, role):
    router = lab.router(name)
    processes.stop(router, "router")
    path = router.path("router.yaml")
    path.write_text(path.read_text().replace("role: primary", f"role: {role}"))
    await processes.start(lab, router, "router")


async def test_as_primary_dsdn_carries_the_traffic_and_is_is_takes_over_without_it(lab, agents):
    assert await carried_by(lab, "dsdn")()
    configs.reconfigure(lab.router("z"), "prefixes.connected=false")
    await eventually(carried_by(lab, "frr"), "IS-IS to carry the traffic")
    configs.reconfigure(lab.router("z"), "prefixes.connected=true")
    await eventually(carried_by(lab, "dsdn"), "dSDN to carry the traffic again")


async def test_bgp_resolves_through_dsdn_though_is_is_has_the_next_hop_too(lab, agents):
    a, z, ip = lab.router("a"), lab.router("z"), require_program("ip")
    run_in(z.host_namespace, ip, "address", "add", "203.0.113.9", "dev", "lo")
    run_in(z.namespace, ip, "route", "add", "203.0.113.0/24", "via", z.host_ipv4)
    connect(a, z)
    announce = "network 203.0.113.0/24", f"neighbor {a.loopback_ipv4} next-hop-self force"
    configure_frr("z", "router bgp 65000", "address-family ipv4 unicast", *announce)
    await eventually(carried_by(lab, "dsdn", "203.0.113.9"), "BGP's traffic on dSDN", 60)
    # zebra has taken the routes of IS-IS out of the kernel, and must put them back.
    configs.reconfigure(z, "prefixes.connected=false")
    await eventually(carried_by(lab, "frr"), "IS-IS to carry the traffic")
    configs.reconfigure(z, "prefixes.connected=true")
    await eventually(carried_by(lab, "dsdn"), "dSDN to carry the traffic again")


async def test_as_fallback_dsdn_carries_only_what_is_is_has_no_route_for(lab, agents):
    await restart_router(lab, "a", "fallback")
    await eventually(carried_by(lab, "frr"), "IS-IS to carry the traffic")
    configure_frr("z", "interface host0", "no ip router isis lab")
    await eventually(carried_by(lab, "dsdn"), "dSDN to take over", 60)


async def test_bgp_between_loopbacks_runs_over_dsdn_alone(lab, agents):
    for router in lab.routers:
        configure_frr(router.name, "no router isis lab")
    a, z = lab.router("a"), lab.router("z")

    async def is_is_is_gone():
        return not any(
            [json.loads(await frr.show(router, "zebra", "ip route isis json")) for router in lab.routers]
        )

    await eventually(is_is_is_gone, "IS-IS to withdraw its routes")
    await eventually(lambda: pings(a.namespace, z.loopback_ipv6, "-I", a.loopback_ipv6), "an IPv6 loopback")
    connect(a, z)
    ok("lab", "exec", "a", "--", "vtysh", "-c", "clear bgp *")

    async def is_established():
        summary = json.loads(await frr.show(a, "bgpd", "bgp neighbors json"))
        return summary[z.loopback_ipv4]["bgpState"] == "Established"

    await eventually(is_established, "the BGP session", 60)
