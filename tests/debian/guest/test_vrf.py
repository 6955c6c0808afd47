"""A VRF on a headend. Its table has no last resort, so the kernel goes on to dSDN's routes."""

import contextlib
import socket

import pytest

from tests.debian.guest import links
from tests.debian.guest.line import FAR, LABEL, TEMPORARY, attach_host
from tests.debian.guest.packets import family_of, wait_until_carried
from tests.support import require_program, wait_for

GATEWAYS = ("10.9.0.1", "fd00:9::1")


@pytest.fixture
def tenant(line):
    """A host behind a port of the VRF `red`."""
    for left, right in line.pairs():
        links.ethernet(left, right)
    line.namespaces[0].ip(f"link add red up {TEMPORARY} type vrf table 10")
    attach_host(line.namespaces[0], "tenant", line.spare, 9, f"master red {TEMPORARY}")
    line.program()
    wait_until_carried(line)
    # The VRF itself works, and no packet of the tenant's will wait for a neighbour to be found.
    for gateway in GATEWAYS:
        line.spare.run(require_program("ping"), "-c", "1", "-w", "30", gateway)
    return line.spare


def test_its_subnets_are_absent_from_gnmi(line, tenant):
    router = line.routers[0]
    # Events are read in order, so a router that shows this address has seen the VRF's.
    router.namespace.ip("address add 10.8.0.1/24 dev right")

    def addresses():
        return router.get("/interfaces/interface/.../address/state/prefix-length")

    wait_for(lambda: "10.8.0.1" in addresses(), "the last address")
    assert not set(GATEWAYS) & set(addresses())


@pytest.mark.parametrize("source", ["the tenant", "red"], ids=["forwarded", "local"])
def test_its_traffic_never_enters_dsdn(line, tenant, source):
    headend = line.routers[0]

    def packets_sent():
        return headend.get("/network-instances/.../packets-forwarded")[str(LABEL["right"])]

    for address in FAR:
        family, before = family_of(address), packets_sent()
        origin = tenant if source == "the tenant" else headend.namespace
        with (
            origin.socket(family, socket.SOCK_DGRAM) as sender,
            line.far.socket(family, socket.SOCK_DGRAM) as receiver,
        ):
            if origin is not tenant:
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, source.encode())
            receiver.bind((address, 0))
            # To be told that there is no route is as good as to be dropped.
            with contextlib.suppress(OSError):
                sender.sendto(b"from the VRF", receiver.getsockname())
            with line.near.socket(family, socket.SOCK_DGRAM) as outsider:
                outsider.sendto(b"from outside it", receiver.getsockname())
            assert receiver.recv(100) == b"from outside it"
        assert packets_sent() == before + 1
