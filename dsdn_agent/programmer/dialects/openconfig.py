"""Static labels as OpenConfig's static LSPs, which are ours by their names."""

import json
import re
from collections.abc import Iterable
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_agent.gnmi.tree import entries, identity, leaf, number
from dsdn_agent.model.fib import NextHop
from dsdn_agent.platform.profile import Profile
from dsdn_agent.programmer.dialects.dialect import Changes, Dialect, swap_label, tree_of
from dsdn_agent.programmer.gribi import canonical_address

_NAME = re.compile(r"dsdn-(\d{1,7})")
_ARISTA = "arista-mpls-mpls-open-config-static-augment"


class OpenConfigLabels(Dialect):
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._prefix = gnmi_pb2.Path(origin=profile.origin)
        instance = f"network-instances/network-instance[name={profile.default_instance}]"
        self._path = f"{instance}/mpls/lsps/static-lsps"
        self._payload = f"PAYLOAD_{profile.payload_type.upper()}" if profile.payload_type else ""

    def get_request(self) -> Any:
        return gnmi_pb2.GetRequest(
            prefix=self._prefix, path=[gnmi_path(self._path)], type="CONFIG", encoding="JSON_IETF"
        )

    def read(self, notifications: Iterable[Any]) -> dict[int, NextHop]:
        instances = leaf(tree_of(notifications), "network-instances", "network-instance")
        lsps = entries(instances, self._profile.default_instance, "mpls", "lsps", "static-lsps", "static-lsp")
        found = ((_NAME.fullmatch(name), lsp) for name, lsp in lsps)
        return {int(ours[1]): self._next_hop(int(ours[1]), lsp) for ours, lsp in found if ours}

    def set_request(self, changes: Changes) -> Any:
        request = gnmi_pb2.SetRequest(prefix=self._prefix)
        for label, hop in changes.items():
            name = f"dsdn-{label}"
            path = gnmi_path(f"{self._path}/static-lsp[name={name}]")
            if hop is None:
                request.delete.append(path)
                continue
            next_hops = {"lsp-next-hop": [{"index": 1, "config": self._config(hop)}]}
            role = {"config": {"incoming-label": label}, "lsp-next-hops": next_hops}
            lsp = {"name": name, "config": {"name": name}, "transit" if hop.push else "egress": role}
            request.replace.add(path=path).val.json_ietf_val = json.dumps(lsp).encode()
        return request

    def applied(self, changes: Changes) -> None:
        pass

    def _config(self, hop: NextHop) -> dict[str, object]:
        config = {"index": 1, "ip-address": hop.address, "interface": hop.interface}
        if self._profile.subinterfaces:
            config["subinterface"] = 0
        if self._payload and not hop.push:
            # EOS's egress has no `push-label`. It always pops, and must be told what it uncovers.
            return config | {f"{_ARISTA}:payload-type": f"{_ARISTA}:{self._payload}"}
        return config | {"push-label": swap_label(hop) or "IMPLICIT_NULL"}

    def _next_hop(self, label: int, lsp: Any) -> NextHop:
        role = leaf(lsp, "transit" if leaf(lsp, "transit", "config", "incoming-label") else "egress")
        listed = [leaf(each, "config") for _, each in entries(role, "lsp-next-hops", "lsp-next-hop")]
        # The first release wrote the next hop beside the incoming label, which is now deprecated.
        config = listed[0] if listed else leaf(role, "config")
        address = str(leaf(config, "ip-address") or leaf(config, "next-hop") or "")
        swap = number(leaf(config, "push-label"))
        intact = (
            len(listed) <= 1
            and number(leaf(role, "config", "incoming-label")) == label
            and (bool(swap) or identity(leaf(config, "payload-type")) == self._payload)
        )
        interface = str(leaf(config, "interface") or "")
        return NextHop(interface, canonical_address(address), "", intact, (swap,) if swap else ())
