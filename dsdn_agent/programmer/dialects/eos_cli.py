"""Static labels as lines of EOS's CLI."""

import copy
import ipaddress
import re
from collections.abc import Callable, Iterable
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_agent.model.fib import NextHop
from dsdn_agent.platform.profile import Profile
from dsdn_agent.programmer.dialects.dialect import TAKEN, Changes, Dialect, swap_label
from dsdn_agent.programmer.gribi import canonical_address

_EOS_RULE = re.compile(r"^mpls static top-label (\d{1,7}) (.*?)\s*$", re.MULTILINE)
_EOS_ACTION = re.compile(r"([A-Za-z][\w/.-]*) ([0-9a-fA-F:.]+) (?:pop payload-type \w+|swap-label (\d{1,7}))")
_ONLY_IPV4 = (
    "EOS refuses `payload-type auto`, so its pops are for IPv4 and may lose IPv6: "
    "`dsdn preflight` looks for another way, and `router.profile.payload_type: ipv4` accepts this"
)


class EosLabels(Dialect):
    """Rules have no names, so ours are those in our range of labels that have the very form we write."""

    def __init__(self, profile: Profile, in_our_range: Callable[[int], bool]) -> None:
        self._payload = profile.payload_type or "ipv4"
        self._in_our_range = in_our_range
        # A second rule for a label does not replace the first, which must be removed by its full text.
        self._ours: dict[int, list[str]] = {}
        self._taken: set[int] = set()

    @property
    def _pop(self) -> str:
        return f"pop payload-type {self._payload}"

    def fallback(self) -> Dialect | None:
        """EOS's model has AUTO, but no document gives the CLI's word for it."""
        if self._payload != "auto":
            return None
        lesser = copy.copy(self)
        lesser._payload, lesser.shortfall = "ipv4", _ONLY_IPV4
        return lesser

    def get_request(self) -> Any:
        path = gnmi_pb2.Path(origin="cli", elem=[{"name": "show running-config section mpls"}])
        return gnmi_pb2.GetRequest(path=[path], encoding="ASCII")

    def read(self, notifications: Iterable[Any]) -> dict[int, NextHop]:
        text = "\n".join(update.val.ascii_val for each in notifications for update in each.update)
        known, labels = self._ours, {}
        self._ours, self._taken = {}, set()
        for digits, action in _EOS_RULE.findall(text):
            label, parts = int(digits), _EOS_ACTION.fullmatch(action)
            if not parts or not (label in known or self._in_our_range(label)):
                self._taken.add(label)
                continue
            self._ours.setdefault(label, []).append(action)
            swap = (int(parts[3]),) if parts[3] else ()
            # A doubled rule, or one for another payload, matches nothing we want, and is written again.
            intact = len(self._ours[label]) == 1 and (bool(swap) or action.endswith(self._pop))
            labels[label] = NextHop(parts[1], canonical_address(parts[2]), "", intact, swap)
        return labels

    def set_request(self, changes: Changes) -> Any:
        lines = []
        for label, hop in changes.items():
            lines += [f"no mpls static top-label {label} {action}" for action in self._ours.get(label, ())]
            if hop and label in self._taken:
                raise ValueError(TAKEN)
            if hop:
                lines.append(f"mpls static top-label {label} {self._action(hop)}")
        request = gnmi_pb2.SetRequest()
        if lines:
            request.update.add(path=gnmi_pb2.Path(origin="cli")).val.ascii_val = "\n".join(lines)
        return request

    def applied(self, changes: Changes) -> None:
        for label, hop in changes.items():
            self._ours[label] = [self._action(hop)] if hop else []

    def _action(self, hop: NextHop) -> str:
        swap = swap_label(hop)
        action = f"{hop.interface} {ipaddress.ip_address(hop.address)} "
        action += f"swap-label {swap}" if swap else self._pop
        # The text is run as a command, so no name may bring words of its own.
        if not _EOS_ACTION.fullmatch(action):
            raise ValueError(f"{hop.interface!r} is not the name of an EOS interface")
        return action
