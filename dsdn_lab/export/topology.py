"""The `*.clab.yml` of an exported lab. `dsdn lab up` and `dsdn solve` read the same network back from it."""

import re
from ipaddress import ip_interface
from typing import Any

import yaml

from dsdn_lab.export.configs import Document
from dsdn_lab.export.devices import LINK_MTU, VENDOR_MTU
from dsdn_lab.export.layout import PRIVATE, Layout, Node
from dsdn_topology.network import Link

_HOST_RANGES = {4: "10.0.0.0/8", 6: "fd5d::/16"}
_EDGE_MTU = 1500

_ROUTER_GROUPS: dict[str, Document] = {
    "linux": {
        "kind": "linux",
        "image": "${DSDN_ROUTER_IMAGE:=dsdn-router}",
        "cmd": "--config /etc/dsdn/router.yaml",
        "privileged": False,
        "cap-add": ["NET_ADMIN", "SYS_ADMIN"],
        # Docker's profile would forbid it to mount a bpffs.
        "security-opts": ["apparmor=unconfined"],
        "binds": [
            "__clabNodeName__/router.yaml:/etc/dsdn/router.yaml:ro",
            "__clabNodeName__/frr.conf:/etc/frr/frr.conf:ro",
            f"{PRIVATE}/run/__clabNodeName__:/run/dsdn",
        ],
        "sysctls": {
            "net.ipv4.ip_forward": 1,
            "net.ipv6.conf.all.forwarding": 1,
        },
    },
    "eos": {"kind": "arista_ceos", "image": "${CEOS_IMAGE:=ceos:latest}"},
    "srlinux": {
        "kind": "nokia_srlinux",
        "image": "${SRLINUX_IMAGE:=ghcr.io/nokia/srlinux:25.3}",
        "type": "ixr-6e",
        "license": "${SRLINUX_LICENSE:=license.key}",
    },
}
_STARTUP_FILES = {"eos": "eos.cfg", "srlinux": "srlinux.cli"}

# SR Linux keeps its ports in a namespace of its own, which the agent enters before it gives up root.
_INTO_SRLINUX = (
    "nsenter --net=/proc/1/root/run/netns/srbase-default "
    "setpriv --reuid 65532 --regid dsdn --clear-groups start-agent"
)
_CAVEATS = {
    "eos": "# The cEOS nodes have not been run. Their image is Arista's, and forwards MPLS from 4.32.1F.\n",
    "srlinux": (
        "# The SR Linux nodes have not been run. They need Nokia's licence:\n"
        "# the free chassis types forward at most 1,000 packets a second and have no MPLS.\n"
    ),
}


class _Text(str):
    """A user's text, in which containerlab must find no variable and no template."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def write_double_quoted(self, text: str, split: bool = True) -> None:
        safe = (
            each if each.isprintable() and each not in '"\\${' else f"\\U{ord(each):08x}" for each in text
        )
        self.write_indicator(f'"{"".join(safe)}"', True)


_Dumper.add_representer(
    _Text,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", str(text), None if re.fullmatch(r"[A-Za-z][\w .-]*", text, re.ASCII) else '"'
    ),
)


def document(layout: Layout) -> str:
    platforms = list(dict.fromkeys(node.platform for node in layout.nodes))
    groups = {platform: _ROUTER_GROUPS[platform] for platform in platforms} | _side_groups(layout)
    nodes = {name: body for node in layout.nodes for name, body in _nodes(layout, node).items()}
    links = [_link(layout, *circuit) for circuit in layout.network.circuits]
    links += [
        {"endpoints": [node.edge.endpoint, f"{node.name}-host:eth1"], "mtu": _edge_mtu(node)}
        for node in layout.nodes
    ]
    body = {"name": layout.name, "topology": {"groups": groups, "nodes": nodes, "links": links}}
    heading = (
        "# Written by `dsdn lab export`. Each router has an agent and a solver as sidecars, and a host.\n"
    )
    heading += "".join(_CAVEATS.get(platform, "") for platform in platforms)
    return heading + yaml.dump(body, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10_000)


def _edge_mtu(node: Node) -> int:
    return _EDGE_MTU + (LINK_MTU - VENDOR_MTU) * (node.platform == "srlinux")


def _side_groups(layout: Layout) -> Document:
    sockets = " ".join(f"unix:/run/lab/{node.name}/agent.sock" for node in layout.nodes)
    return {
        "agent": {
            "kind": "linux",
            "image": "${DSDN_AGENT_IMAGE:=dsdn-agent}",
            "privileged": False,
            # With these, `dsdn check` in any agent's container reads the whole lab.
            "binds": [f"{PRIVATE}/run:/run/lab"],
            "env": {"DSDN_TARGET": sockets},
        },
        "solver": {"kind": "linux", "image": "${DSDN_SOLVER_IMAGE:=dsdn-solver}", "privileged": False},
        "host": {
            "kind": "linux",
            "image": "${DSDN_HOST_IMAGE:=dsdn-host}",
            "privileged": False,
            "cap-add": ["NET_ADMIN"],
            "labels": {"dsdn.role": "traffic"},
        },
    }


def _nodes(layout: Layout, node: Node) -> Document:
    name, sockets = node.name, f"{PRIVATE}/run/{node.name}:/run/dsdn"
    router: Document = {"group": node.platform}
    if node.platform in _STARTUP_FILES:
        router["startup-config"] = f"{name}/{_STARTUP_FILES[node.platform]}"
    if labels := _labels(node):
        router["labels"] = labels
    beside = {"network-mode": f"container:{name}"}
    files = [f"{name}/agent.yaml:/etc/dsdn/agent.yaml:ro", f"{PRIVATE}/tls/{name}:/etc/dsdn/tls:ro"]
    agent: Document = {"group": "agent", **beside, "binds": [*files, sockets]}
    if node.platform == "srlinux":
        agent |= {
            "pid-mode": f"container:clab-{layout.name}-{name}",
            # The namespace exists only once the router is configured.
            "stages": {"create": {"wait-for": [{"node": name, "stage": "configure"}]}},
            "privileged": True,
            "user": "0",
            "entrypoint": _INTO_SRLINUX,
        }
        agent["cmd"] = "--config /etc/dsdn/agent.yaml"
    return {
        name: router,
        f"{name}-agent": agent,
        f"{name}-solver": {"group": "solver", **beside, "binds": [sockets]},
        f"{name}-host": {"group": "host", "exec": _host_commands(node)},
    }


def _labels(node: Node) -> Document:
    router = node.router
    labels = {
        "name": router.name if router.name != node.name else None,
        "site": router.site,
        "latitude": router.latitude,
        "longitude": router.longitude,
        "drained": "true" if router.drained else None,
    }
    return {f"dsdn.{key}": _Text(value) for key, value in labels.items() if value is not None}


def _host_commands(node: Node) -> list[str]:
    commands = [f"ip address add {address} dev eth1{' nodad' * (':' in address)}" for address in node.host]
    if node.platform == "srlinux":
        commands.insert(0, f"ip link set eth1 mtu {_EDGE_MTU}")
    gateways = map(ip_interface, node.edge.addresses)
    return commands + [f"ip route add {_HOST_RANGES[each.version]} via {each.ip}" for each in gateways]


def _link(layout: Layout, *circuit: int) -> Document:
    near, far = (_properties(layout.network.links[index]) for index in circuit)
    shown = {key: value if value == far[key] else [value, far[key]] for key, value in near.items()}
    risks = dict.fromkeys(name for index in circuit for name in layout.network.links[index].risk_groups)
    shown["risk_groups"] = list(map(_Text, risks))
    if tags := dict.fromkeys(name for index in circuit for name in layout.network.links[index].tags):
        shown["tags"] = list(map(_Text, tags))
    link: Document = {"endpoints": [layout.ports[index].endpoint for index in circuit]}
    if layout.has_vendors:
        platforms = {layout.nodes[layout.network.links[index].source].platform for index in circuit}
        link["mtu"] = LINK_MTU if "srlinux" in platforms else VENDOR_MTU
    return link | {"vars": {key: value for key, value in shown.items() if value is not False and value != []}}


def _properties(link: Link) -> Document:
    return {
        "capacity_bps": link.capacity_bps,
        "metric": link.metric,
        "delay_ms": link.delay_ms,
        "drained": link.drained,
    }
