"""Static labels in SR Linux's own model, since it has none of OpenConfig's MPLS.

Its `pop` takes no next hop. So each label has a group of its own, and a pop is a swap for implicit null.
"""

import json
import re
from collections.abc import Iterable
from ipaddress import ip_address
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_agent.gnmi.tree import entries, leaf, number
from dsdn_agent.model.fib import NextHop
from dsdn_agent.platform.profile import Profile
from dsdn_agent.programmer.dialects.dialect import TAKEN, Changes, Dialect, swap_label, tree_of
from dsdn_agent.programmer.gribi import canonical_address

PREFERENCE = 10

# Only a link-local next hop names its interface, so the group's name does.
_GROUP = re.compile(r"dsdn-(\d{1,7})-([\w/-]+)")
_BROKEN = NextHop("", "", "", False, ())


class SrLinuxLabels(Dialect):
    def __init__(self, profile: Profile) -> None:
        self._instance = profile.default_instance
        self._root = f"network-instance[name={self._instance}]"
        # For each label, the names of our groups and the preferences of the entries that use them.
        self._groups: dict[int, set[str]] = {}
        self._preferences: dict[int, set[str]] = {}
        self._taken: set[int] = set()

    def get_request(self) -> Any:
        paths = [gnmi_path(f"{self._root}/{name}") for name in ("mpls", "next-hop-groups")]
        return gnmi_pb2.GetRequest(path=paths, type="CONFIG", encoding="JSON_IETF")

    def read(self, notifications: Iterable[Any]) -> dict[int, NextHop]:
        instance = leaf(tree_of(notifications), "network-instance", self._instance)
        self._groups, self._preferences, self._taken = {}, {}, set()
        groups = dict(entries(instance, "next-hop-groups", "group"))
        for ours in filter(None, map(_GROUP.fullmatch, groups)):
            self._groups.setdefault(int(ours[1]), set()).add(ours[0])
        labels = dict.fromkeys(self._groups, _BROKEN)
        for key, entry in entries(instance, "mpls", "static-entry"):
            preference, _, digits = key.partition(" ")
            label, name = number(digits) or 0, str(leaf(entry, "next-hop-group"))
            if name not in self._groups.get(label, ()):
                self._taken.add(label)
                continue
            self._preferences.setdefault(label, set()).add(preference)
            alone = len(self._groups[label]) == len(self._preferences[label]) == 1
            labels[label] = _next_hop(name, entry, groups[name]) if alone else _BROKEN
        return labels

    def set_request(self, changes: Changes) -> Any:
        request = gnmi_pb2.SetRequest()
        for label, hop in changes.items():
            if hop and label in self._taken:
                raise ValueError(TAKEN)
            # One transaction deletes first, so what is written again is never absent.
            request.delete.extend(
                self._entry(label, each) for each in sorted(self._preferences.get(label, ()))
            )
            request.delete.extend(map(self._group, sorted(self._groups.get(label, ()))))
            if hop:
                name = _group_name(label, hop)
                entry = {"operation": "swap", "next-hop-group": name}
                for path, value in (self._group(name), _group(hop)), (self._entry(label, PREFERENCE), entry):
                    request.replace.add(path=path).val.json_ietf_val = json.dumps(value).encode()
        return request

    def applied(self, changes: Changes) -> None:
        for label, hop in changes.items():
            self._groups[label] = {_group_name(label, hop)} if hop else set()
            self._preferences[label] = {str(PREFERENCE)} if hop else set()

    def _group(self, name: str) -> Any:
        return gnmi_path(f"{self._root}/next-hop-groups/group[name={name}]")

    def _entry(self, label: int, preference: object) -> Any:
        return gnmi_path(f"{self._root}/mpls/static-entry[top-label={label}][preference={preference}]")


def _group_name(label: int, hop: NextHop) -> str:
    if not _GROUP.fullmatch(name := f"dsdn-{label}-{hop.interface}"):
        raise ValueError(f"{hop.interface!r} is not the name of an SR Linux interface")
    return name


def _zone(address: str, interface: str) -> str:
    return f"%{interface}.0" if ":" in address and ip_address(address).is_link_local else ""


def _group(hop: NextHop) -> dict[str, object]:
    next_hop = {
        "index": 1,
        "ip-address": hop.address + _zone(hop.address, hop.interface),
        "resolve": False,
        "pushed-mpls-label-stack": [swap_label(hop) or "IMPLICIT_NULL"],
    }
    return {"nexthop": [next_hop]}


def _next_hop(name: str, entry: Any, group: Any) -> NextHop:
    interface = name.split("-", 2)[2]
    match [each for _, each in entries(group, "nexthop")]:
        case [{"ip-address": str(text), "pushed-mpls-label-stack": [pushed]} as member]:
            address, _, zone = text.partition("%")
            disabled = any(leaf(each, "admin-state") == "disable" for each in (entry, group, member))
            swap = number(pushed)
            intact = (
                not disabled and zone in ("", f"{interface}.0") and bool(swap or pushed == "IMPLICIT_NULL")
            )
            return NextHop(interface, canonical_address(address), "", intact, (swap,) if swap else ())
    return _BROKEN
