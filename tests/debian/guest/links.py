"""Ways to join the routers of a line. Each leaves ports named `left` and `right`, up and with addresses."""

import re
import subprocess

from tests.debian.guest.line import PORT_ADDRESS, TEMPORARY
from tests.support import require_program, wait_for

# Room for a host's largest packet, under labels and in UDP.
MTU = 1600
UNDERLAY = ("198.51.100.0/24", "2001:db8::/32")
_CABLE_MTU = 2000
_WIREGUARD_PORT = {"right": 51821, "left": 51822}


def ethernet(left, right):
    _cable(left, "right", right, "left")
    _raise(left, right)


def vlans(line):
    for left, right in line.pairs():
        _cable(left, "right-trunk", right, "left-trunk")
        for namespace, port in ((left, "right"), (right, "left")):
            namespace.ip(
                f"link set {port}-trunk up",
                f"link add name {port} link {port}-trunk {TEMPORARY} type vlan id 93",
            )
        _raise(left, right)


def bonds(line):
    """LACP, over members named `left0`, `left1` and so on."""
    for left, right in line.pairs():
        for member in "01":
            _cable(left, f"right{member}", right, f"left{member}")
        for namespace, port in ((left, "right"), (right, "left")):
            namespace.ip(
                f"link add name {port} {TEMPORARY} type bond mode 802.3ad miimon 100 lacp_rate fast",
                *(f"link set {port}{member} master {port}" for member in "01"),
            )
        _raise(left, right)
    wait_for_lacp(line)


def wait_for_lacp(line):
    """Until both ends of every member agree, one may send what the other drops."""

    def is_agreed(namespace):
        states = re.findall(r"oper_port_state_str <(.*?)>", namespace.run("ip", "-details", "link"))
        return states and all("distributing" in state for state in states)

    wait_for(lambda: all(map(is_agreed, line.namespaces)), "LACP")


def tunnels(line, kind, version):
    """Over a routed underlay, which each router reaches by its default route."""
    _underlay(line)
    for number, (left, right) in enumerate(line.pairs()):
        ends = endpoint(number, version), endpoint(number + 1, version)
        if kind == "wireguard":
            _wireguard(left, right, *ends)
        else:
            options = f"id {number + 1} dstport 4789" if kind == "vxlan" else ""
            for namespace, port, (local, remote) in ((left, "right", ends), (right, "left", ends[::-1])):
                tunnel = f"type {kind} local {local} remote {remote} ttl 64 {options}"
                namespace.ip(f"link add name {port} {TEMPORARY} {tunnel}")
        _raise(left, right)


def endpoint(number, version, last=2):
    return f"198.51.100.{16 * number + last}" if version == 4 else f"2001:db8:{number + 1}::{last}"


def _underlay(line):
    for number, router in enumerate(line.namespaces):
        _cable(router, "wan", line.spare, f"wan{number}")
        for namespace, port, last in ((line.spare, f"wan{number}", 1), (router, "wan", 2)):
            namespace.ip(
                f"link set {port} up",
                f"address add {endpoint(number, 4, last)}/28 dev {port}",
                f"address add {endpoint(number, 6, last)}/64 dev {port}",
            )
        router.ip(*(f"route add default via {endpoint(number, version, 1)}" for version in (4, 6)))


def _wireguard(left, right, left_address, right_address):
    wg = require_program("wg")
    secret = {port: subprocess.check_output([wg, "genkey"], text=True) for port in _WIREGUARD_PORT}
    ends = (left, "right", "left", right_address), (right, "left", "right", left_address)
    for namespace, port, far_port, far_address in ends:
        public = subprocess.check_output([wg, "pubkey"], input=secret[far_port], text=True).strip()
        host = f"[{far_address}]" if ":" in far_address else far_address
        namespace.ip(f"link add name {port} {TEMPORARY} type wireguard")
        settings = (
            f"set {port} private-key /proc/self/fd/0 listen-port {_WIREGUARD_PORT[port]} "
            f"peer {public} endpoint {host}:{_WIREGUARD_PORT[far_port]} allowed-ips 0.0.0.0/0,::/0"
        )
        namespace.run(wg, *settings.split(), input=secret[port])


def _cable(one, one_port, other, other_port):
    one.ip(
        f"link add name {one_port} mtu {_CABLE_MTU} {TEMPORARY} type veth "
        f"peer name {other_port} mtu {_CABLE_MTU} netns {other.pid}"
    )


def _raise(left, right):
    for namespace, port in ((left, "right"), (right, "left")):
        namespace.ip(
            f"link set dev {port} addrgenmode none",
            f"link set dev {port} mtu {MTU} up",
            f"address add {PORT_ADDRESS[port]}/64 dev {port} nodad",
        )
