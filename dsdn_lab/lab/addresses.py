"""The lab's address plan. Routers and links are numbered from 1, in file order."""

from ipaddress import IPv4Address, ip_interface

from dsdn_lab.lab.state import LabRouter

MAX_ROUTERS = 250
# The router's port towards its host, and the host's towards the router.
HOST_PORT = "host0"
HOST_INTERFACE = "eth0"


def of_router(number: int) -> dict[str, str]:
    return {
        "host_ipv4": f"10.0.{number}.2",
        "host_ipv6": f"fd5d:0:0:{number}::2",
        "loopback_ipv4": f"10.255.0.{number}",
        "loopback_ipv6": f"fd5d:ffff::{number}",
    }


def of_host(router: LabRouter) -> list[str]:
    return [f"{router.host_ipv4}/24", f"{router.host_ipv6}/64"]


def of_host_port(router: LabRouter) -> list[str]:
    """The host's gateways."""
    subnets = [ip_interface(address).network for address in of_host(router)]
    return [f"{subnet[1]}/{subnet.prefixlen}" for subnet in subnets]


def of_loopback(router: LabRouter) -> list[str]:
    return [f"{router.loopback_ipv4}/32", f"{router.loopback_ipv6}/128"]


def of_link_end(link_number: int, side: int) -> str:
    """Only IS-IS needs these. dSDN runs on link-local addresses."""
    return f"{IPv4Address('10.254.0.0') + 2 * link_number + side}/31"
