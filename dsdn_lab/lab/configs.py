"""Writes each router's config files and certificates."""

import json
import os
import random
import signal
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from dsdn_agent.config import AgentConfig
from dsdn_core import limits
from dsdn_core.config import apply_overrides, validate_config
from dsdn_core.errors import InputError, OperationError
from dsdn_core.rpc import join_address, split_address
from dsdn_lab.lab import addresses, links, processes
from dsdn_lab.lab.plan import LabOptions
from dsdn_lab.lab.relay import Direction
from dsdn_lab.lab.shaping import ClassMarks
from dsdn_lab.lab.state import Lab, LabRouter, LinkEnd
from dsdn_ops import pki
from dsdn_router.config import TRAFFIC_CLASSES
from dsdn_topology.network import Network

Document = dict[str, Any]

# What ties an agent to its place in the lab.
_FIXED_KEYS = ("router_id", "debug")
_AGENT_PORT = 19_350
_ROUTERS_A_CORE = 8


class Loopback:
    """Where the in-memory lab listens: a random /24 of 127/8, so that two labs do not meet."""

    def __init__(self, lab: Lab) -> None:
        subnet = f"127.{random.randint(1, 254)}.{random.randint(0, 255)}"
        self.hosts = {router.name: f"{subnet}.{number}" for number, router in enumerate(lab.routers, start=1)}
        ends = [end for link in lab.links for end in link.ends]
        self._ports = {end: _AGENT_PORT + number for number, end in enumerate(ends, start=1)}
        self._far_end = {near: far for link in lab.links for near, far in (link.ends, link.ends[::-1])}

    def listener(self, router: str) -> tuple[str, int]:
        return self.hosts[router], _AGENT_PORT

    def inlet(self, end: LinkEnd) -> tuple[str, int]:
        """The relay's socket for this end. It has the neighbour's address, where the stream is dialled."""
        return self.hosts[self._far_end[end].router], self._ports[end]


def write_all(lab: Lab, network: Network, options: LabOptions) -> AgentConfig:
    """Returns one agent's config, for what all have in common."""
    loopback = Loopback(lab) if lab.forwarder == "memory" else None
    documents = _agent_documents(lab, network, loopback)
    if options.configured_demand:
        _add_demands(documents, network)
    authority = pki.create_authority(lab.path("ca"))
    for router, document in zip(lab.routers, documents, strict=True):
        Path(router.directory).mkdir()
        tls = pki.issue(authority, router.name, router.path("tls"))
        document["tls"] = {"ca": str(tls.ca), "cert": str(tls.cert), "key": str(tls.key)}
        document, config = _finish(document, options.settings, loopback)
        write_yaml(router.path("agent.yaml"), document)
        write_yaml(router.path("router.yaml"), _router_document(lab, router, config, options))
    if loopback:
        lab.path("relay.json").write_text(json.dumps(_directions(lab, loopback)))
    return config


def reconfigure(router: LabRouter, *settings: str) -> None:
    """Set KEY=VALUE in one running agent's config, and have it reload."""
    path = router.path("agent.yaml")
    write_yaml(path, apply_overrides(yaml.safe_load(path.read_bytes()), settings))
    if (pid := processes.running_pid(router.path("agent"))) is None:
        raise OperationError(f"the agent of {router.name!r} is not running")
    os.kill(pid, signal.SIGHUP)


def write_yaml(path: Path, document: Document) -> None:
    path.write_text(yaml.safe_dump(document, sort_keys=False, allow_unicode=True), encoding="utf-8")


def class_marks(config: AgentConfig) -> list[ClassMarks]:
    """Classes of the user's own take the traffic-class bits from 7 down."""
    if set(config.class_names) <= set(TRAFFIC_CLASSES) and config.default_class == "default":
        return [ClassMarks(TRAFFIC_CLASSES[each.name], each.dscp) for each in config.classes]
    bits = iter(range(7, 0, -1))
    return [ClassMarks(next(bits) if each.dscp else 0, each.dscp) for each in config.classes]


def _agent_documents(lab: Lab, network: Network, loopback: Loopback | None) -> list[Document]:
    documents = [_agent_document(router, loopback) for router in lab.routers]
    for document, router in zip(documents, network.routers, strict=True):
        place = {"site": router.site, "latitude": router.latitude, "longitude": router.longitude}
        document.update({key: value for key, value in place.items() if value is not None})
    for lab_link, circuit in zip(lab.links, network.circuits, strict=True):
        for end, link in zip(lab_link.ends, (network.links[index] for index in circuit), strict=True):
            interface: Document = {"metric": link.metric}
            # The agent reads capacity from the router's port, but OpenConfig counts in whole Mbit/s.
            if link.capacity_bps % 10**6 or not link.capacity_bps:
                interface["capacity_bps"] = link.capacity_bps
            if link.risk_groups:
                interface["risk_groups"] = list(link.risk_groups)
            if link.tags:
                interface["tags"] = list(link.tags)
            if link.drained:
                interface["drained"] = True
            if loopback:
                interface["neighbor"] = join_address(*loopback.inlet(end))
                # There are no probes to measure it.
                interface["delay_ms"] = min(link.delay_ms, limits.MAX_DELAY_MS)
            documents[link.source]["interfaces"][end.interface] = interface
    return documents


def _add_demands(documents: list[Document], network: Network) -> None:
    static = defaultdict(list)
    for source, target, traffic_class, bps in network.demand_rows():
        static[source].append({"target": target, "class": traffic_class, "bps": bps})
    for document in documents:
        if demands := static[document["router_id"]]:
            document["demand"] = {"static": demands}


def _agent_document(router: LabRouter, loopback: Loopback | None) -> Document:
    document: Document = {
        "router_id": router.name,
        "state_dir": str(router.path("agent-state")),
        "debug": router.debug_address,
        "router": {"gnmi": router.address("router"), "gribi": router.address("router")},
        "te": {"solver": router.address("solver")},
        "interfaces": {},
    }
    if loopback:
        # Echoes and path probes are real packets, which nothing here would forward.
        listen = join_address(*loopback.listener(router.name))
        hello = {"echo": False, **_patience(len(loopback.hosts))}
        document |= {"listen": listen, "hello": hello, "probes": {"enabled": False}}
    return document


def _patience(routers: int) -> Document:
    """With no echo, an agent that waits for the processor looks dead, and each such alarm adds work."""
    routers_a_core = routers / len(os.sched_getaffinity(0))
    if routers_a_core <= _ROUTERS_A_CORE:
        return {}
    return {"interval_ms": round(25 * routers_a_core), "multiplier": 10}


def _finish(
    plain: Document, settings: Sequence[str], loopback: Loopback | None
) -> tuple[Document, AgentConfig]:
    document = apply_overrides(plain, settings)
    for key in _FIXED_KEYS:
        if document[key] != plain[key]:
            raise InputError(f"--set {key}: the lab sets this key itself")
    if str(document.get("insecure")).lower() in ("true", "yes", "on", "1"):
        del document["tls"]
    place = "--set" if settings else f"the config of {document['router_id']!r}"
    config = validate_config(document, AgentConfig, name=place)
    if loopback:
        # These agents share one loopback, so each serves on its own address there.
        host = loopback.hosts[config.router_id]
        if config.metrics:
            document["metrics"]["listen"] = join_address(host, split_address(config.metrics.listen)[1])
        if ipfix := config.demand.ipfix:
            document["demand"]["ipfix"]["listen"] = join_address(host, split_address(ipfix.listen)[1])
    return document, config


def _router_document(lab: Lab, router: LabRouter, agent: AgentConfig, options: LabOptions) -> Document:
    ends = [end for link in lab.links for end in link.ends if end.router == router.name]
    interfaces: Document = {end.interface: {"speed_bps": end.capacity_bps} for end in ends}
    document: Document = {
        "forwarder": lab.forwarder,
        "listen": router.address("router"),
        "state_dir": str(router.path("router-state")),
        "interfaces": interfaces,
        "instances": {
            each.network_instance or each.name: {"dscp": list(each.dscp), "traffic_class": marks.bits}
            for each, marks in zip(agent.classes, class_marks(agent), strict=True)
            if each.dscp
        },
    }
    if lab.forwarder == "memory":
        interfaces[addresses.HOST_PORT] = {"addresses": addresses.of_host_port(router)}
        interfaces["lo"] = {"addresses": addresses.of_loopback(router)}
        return document
    pins = lab.path("bpf") / Path(router.directory).name
    return document | {"pin_dir": str(pins), "role": options.role}


def _directions(lab: Lab, loopback: Loopback) -> list[Direction]:
    return [
        Direction(
            loopback.inlet(near),
            loopback.inlet(far),
            loopback.listener(far.router),
            str(links.fault_file(lab, link)),
        )
        for link in lab.links
        for near, far in (link.ends, link.ends[::-1])
    ]
