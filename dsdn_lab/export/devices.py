"""The routers' own configuration in an exported lab."""

from collections.abc import Iterable, Iterator

from dsdn_agent.config import AgentConfig
from dsdn_agent.platform.profile import platform_file
from dsdn_core.config import to_yaml
from dsdn_lab.export.layout import HELLO_PORT, Node
from dsdn_lab.lab.configs import class_marks

# Within what cEOS and SR Linux take, with room for labels on a 1,500-byte packet.
VENDOR_MTU = 9000
# containerlab copies a link's MTU to SR Linux's port, where it includes the Ethernet header.
LINK_MTU = VENDOR_MTU + 14
# One more than this takes a link out of IS-IS.
_MAX_ISIS_METRIC = (1 << 24) - 2

# containerlab fills these in.
_EOS_MANAGEMENT = """\
interface {{ .MgmtIntf }}
   ip address {{ .MgmtIPv4Address }}/{{ .MgmtIPv4PrefixLength }}"""
# The default list would drop hellos, floods and gRIBI.
_EOS_CONTROL_PLANE = """\
ip access-list lab
   10 permit ip any any
ipv6 access-list lab
   10 permit ipv6 any any
system control-plane
   ip access-group lab in
   ipv6 access-group lab in"""


def device_files(node: Node, agent: AgentConfig) -> dict[str, str]:
    if node.platform == "eos":
        return {"eos.cfg": _text(_eos(node, agent))}
    if node.platform == "srlinux":
        return {"srlinux.cli": _text(_srlinux(node, agent))}
    return {"frr.conf": _text(_frr(node)), "router.yaml": _dsdn_router(agent)}


def _text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def _family(address: str) -> str:
    return "ipv6" if ":" in address else "ip"


def _setup(node: Node, agent: AgentConfig, *needs: str) -> list[str]:
    return [platform_file(node.platform).lines_for(need, **agent.labels.bounds) for need in needs]


def _dsdn_router(agent: AgentConfig) -> str:
    document: dict[str, object] = {"ignore_interfaces": ["eth0"]}
    if agent.classes != AgentConfig.model_fields["classes"].default:
        document["instances"] = {
            agent.class_instances[each.name]: {"dscp": list(each.dscp), "traffic_class": marks.bits}
            for each, marks in zip(agent.classes, class_marks(agent), strict=True)
            if each.dscp
        }
    return to_yaml(document)


def _frr(node: Node) -> Iterator[str]:
    yield "! Addresses, and IS-IS for whatever dSDN has no route to."
    yield f"hostname {node.name}"
    yield "router isis lab"
    yield " is-type level-2-only"
    yield f" net 49.0001.0000.0000.{node.number:04}.00"
    yield "exit"
    stubs = [("lo", node.loopback), (node.edge.name, node.edge.addresses)]
    interfaces = [(name, own, [" isis passive"]) for name, own in stubs]
    for port in node.core:
        assert port.link
        isis = [" isis network point-to-point", f" isis metric {min(port.link.metric, _MAX_ISIS_METRIC)}"]
        interfaces.append((port.name, [*port.addresses, *filter(None, [port.link_local])], isis))
    for name, own, isis in interfaces:
        yield f"interface {name}"
        yield from (f" {_family(address)} address {address}" for address in own)
        yield from (" ip router isis lab", " ipv6 router isis lab", *isis, "exit")


def _eos(node: Node, agent: AgentConfig) -> Iterator[str]:
    yield "! From Arista's and OpenConfig's documents. It has not been run on cEOS."
    yield f"hostname {node.name}"
    yield f"username admin privilege 15 role network-admin secret {platform_file('eos').lab_password}"
    yield from _setup(node, agent, "gnmi", "gribi", "fib_acks", "ipv4", "ipv6", "labels")
    yield from (_EOS_CONTROL_PLANE, _EOS_MANAGEMENT, "interface Loopback0")
    yield from (f"   {_family(address)} address {address}" for address in node.loopback)
    for port in (*node.core, node.edge):
        yield from (f"interface {port.name}", "   no switchport", "   ipv6 enable")
        yield from (f"   {_family(address)} address {address}" for address in port.addresses)
        if port.link:
            yield f"   mtu {VENDOR_MTU}"
        if port.link_local:
            yield f"   ipv6 address {port.link_local} link-local"
    yield "end"


def _srlinux(node: Node, agent: AgentConfig) -> Iterator[str]:
    yield "# Valid by the YANG models of SR Linux 25.3.1. It has not been run on SR Linux."
    yield "set / network-instance default type default"
    yield from _setup(node, agent, "openconfig", "gnmi", "rate_limit", "labels")
    for entry, (protocol, end) in enumerate(
        [("udp", "destination"), ("tcp", "destination"), ("tcp", "source")], start=471
    ):
        rule = f"set / acl acl-filter cpm type ipv6 entry {entry}"
        yield f"{rule} match ipv6 next-header {protocol}"
        yield f"{rule} match transport {end}-port operator eq value {HELLO_PORT}"
        yield f"{rule} action accept"
    interfaces = [
        ("system0", node.loopback),
        *((port.name, port.addresses) for port in (*node.core, node.edge)),
    ]
    for name, own in interfaces:
        yield f"set / interface {name} admin-state enable"
        for family in ("ipv4", "ipv6"):
            yield f"set / interface {name} subinterface 0 {family} admin-state enable"
        for address in own:
            yield f"set / interface {name} subinterface 0 ipv{6 if ':' in address else 4} address {address}"
        yield f"set / network-instance default interface {name}.0"
    for port in node.core:
        yield platform_file("srlinux").lines_for("mtu", interface=port.name)
        ipv6 = f"set / interface {port.name} subinterface 0 ipv6"
        yield f"{ipv6} address {port.link_local} type link-local-unicast"
