"""The agents' configs in an exported lab."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dsdn_agent.config import AgentConfig
from dsdn_agent.platform.profile import platform_file
from dsdn_core.classes import DEFAULT_CLASS
from dsdn_core.config import apply_overrides, to_yaml, validate_config
from dsdn_core.errors import InputError
from dsdn_lab.export.layout import Layout, Node, Port

Document = dict[str, Any]


def agent_file(layout: Layout, node: Node, settings: Sequence[str]) -> tuple[str, AgentConfig]:
    router = node.router
    place = {"site": router.site, "latitude": router.latitude, "longitude": router.longitude}
    document: Document = {"router_id": router.name}
    document |= {key: value for key, value in place.items() if value is not None}
    document["tls"] = {"ca": "tls/ca.crt", "cert": "tls/router.crt", "key": "tls/router.key"}
    if node.platform == "linux":
        document["ignore_interfaces"] = ["eth0"]
    else:
        document["router"] = {
            "platform": node.platform,
            "password": platform_file(node.platform).lab_password,
        }
    document["interfaces"] = {port.name: _interface(port) for port in node.core}
    if layout.has_vendors:
        # More classes would need a VRF each on a vendor's router, and a policy that selects it.
        document["classes"] = [{"name": DEFAULT_CLASS}]
    if demands := _demands(layout, node):
        document["demand"] = {"static": demands}

    document = apply_overrides(document, settings)
    if document["router_id"] != router.name:
        raise InputError("--set router_id: the lab sets this key itself")
    if str(document.get("insecure")).lower() in ("true", "yes", "on", "1"):
        del document["tls"]
    name = "--set" if settings else f"the config of {router.name!r}"
    return to_yaml(document), validate_config(document, AgentConfig, name=name)


def _interface(port: Port) -> Document:
    assert port.link
    # A veth's speed says nothing of the link that it stands for.
    always = {"metric": port.link.metric, "capacity_bps": port.link.capacity_bps}
    rest = {
        "risk_groups": list(port.link.risk_groups),
        "tags": list(port.link.tags),
        "drained": port.link.drained,
        "neighbor": port.neighbor,
    }
    return always | {key: value for key, value in rest.items() if value}


def _demands(layout: Layout, node: Node) -> list[Document]:
    rates: Counter[tuple[str, str]] = Counter()
    for source, target, traffic_class, bps in layout.network.demand_rows():
        if source == node.router.name:
            rates[target, DEFAULT_CLASS if layout.has_vendors else traffic_class] += bps
    return [{"target": target, "class": name, "bps": bps} for (target, name), bps in rates.items()]
