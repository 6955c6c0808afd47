"""Which links the router's BFD sessions call dead. The sessions are other protocols', and we only listen."""

import contextlib
import ipaddress
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from dsdn_agent.gnmi.tree import Tree, entries, identity, leaf
from dsdn_agent.local_state.openconfig import FIRST_SUBINTERFACE, link_addresses, subinterface_of


class Session(NamedTuple):
    port: str
    discriminator: str
    state: str


class BfdSessions:
    """Only a session that was seen up can fail: one that never came up says nothing of its link."""

    def __init__(self) -> None:
        self._up: set[tuple[str, str]] = set()
        self._reasons: dict[str, str] = {}

    def failed_links(self, sessions: Iterable[Session]) -> Mapping[str, str]:
        """Why, by interface. A failure outlasts its session, which a protocol may delete at once."""
        states = {(port, number): state for port, number, state in sessions}
        before, self._up = self._up, {session for session, state in states.items() if state == "UP"}
        for port, _ in self._up - before:
            self._reasons.pop(port, None)
        for port, number in sorted(before):
            if states.get((port, number)) in ("DOWN", "INIT"):
                self._reasons[port] = f"its BFD session {number} is down"
        return dict(self._reasons)


def in_openconfig(tree: Tree) -> Iterator[Session]:
    for key, node in entries(tree, "bfd", "interfaces", "interface"):
        port, index = subinterface_of(key, leaf(node, "interface-ref", "state"))
        for number, peer in entries(node, "peers", "peer") if index == FIRST_SUBINTERFACE else ():
            yield Session(port, number, _state(leaf(peer, "state")))


def in_srlinux(native: Tree, instance: str, openconfig: Tree) -> Iterator[Session]:
    """Its own model names a session's subinterface only where the addresses do not tell."""
    for number, peer in entries(native, "bfd", "network-instance", instance, "peer"):
        if named := leaf(peer, "ipv6-link-local-interface") or leaf(peer, "ipv4-unnumbered-interface"):
            port, index = subinterface_of(str(named), None)
            ports = [port] if index == FIRST_SUBINTERFACE else []
        else:
            ports = _ports_towards(leaf(peer, "remote-address"), openconfig)
        yield from (Session(port, number, _state(peer)) for port in ports)


def _ports_towards(address: object, tree: Tree) -> list[str]:
    """None for a session over several hops."""
    with contextlib.suppress(ValueError):
        if not (remote := ipaddress.ip_address(str(address))).is_link_local:
            return [
                port for port, ours in link_addresses(tree) if remote in ipaddress.ip_interface(ours).network
            ]
    return []


def _state(node: Any) -> str:
    ours, theirs = (identity(leaf(node, f"{whose}session-state")) for whose in ("", "remote-"))
    # A session that the neighbour shuts is DOWN here, and that is no failure.
    return theirs if theirs == "ADMIN_DOWN" and ours != "UP" else ours
