"""The paths under `/kernel`, which are not OpenConfig's. Each answers for the key that it is asked about."""

import contextlib
import ipaddress
import socket
from collections.abc import AsyncGenerator, Iterable, Sequence
from typing import Any

from dsdn_core import networks
from dsdn_core.networks import Network
from dsdn_router.entries import InvalidEntryError, read_prefix
from dsdn_router.forwarder import KernelTable
from dsdn_router.gnmi.paths import Leaf, local_name
from dsdn_router.gnmi.subscription import Change

MAX_ROUTED_PREFIXES = 1 << 20

_ROUTED = Leaf("dsdn-router:kernel/routed-prefixes/prefix[prefix]/state/routed", lambda _: {})
_LOOKUPS = [
    Leaf(f"dsdn-router:kernel/lookups/address[ip]/state/{name}", lambda _: {})
    for name in ("prefix", "interface")
]


def asks_for_routes(request: Any) -> bool:
    return _key(_ROUTED, request.prefix, request.subscription[0].path) is not None


def read_listed(prefix: Any, subscriptions: Iterable[Any]) -> dict[Network, str]:
    """Each prefix, and how the client spelt it."""
    listed = {}
    for subscription in subscriptions:
        text = _key(_ROUTED, prefix, subscription.path)
        if text is None:
            raise ValueError("`routed-prefixes` takes a subscription of its own, with a path for each prefix")
        try:
            listed[read_prefix("", text, socket.AF_INET6 if ":" in text else socket.AF_INET)[1:]] = text
        except InvalidEntryError as error:
            raise ValueError(str(error)) from None
    return listed


async def routed_changes(
    kernel: KernelTable, listed: dict[Network, str]
) -> AsyncGenerator[list[Change], None]:
    """First every prefix, and then those that change."""
    before = None
    async with contextlib.aclosing(kernel.unrouted(frozenset(listed))) as answers:
        async for unrouted in answers:
            changed = listed if before is None else before ^ unrouted
            before = unrouted
            if changed:
                yield [(_ROUTED, (listed[each],), each not in unrouted) for each in changed]


def look_up(kernel: KernelTable, prefix: Any, path: Any) -> Change | None:
    """None if the path is no lookup."""
    for leaf in _LOOKUPS:
        if (text := _key(leaf, prefix, path)) is not None:
            try:
                network, interface = kernel.carrier_of(ipaddress.ip_address(text))
            except ValueError:
                raise ValueError(f"{text[:60]!r} is not an IP address") from None
            values = {"prefix": networks.show(network) if network else "", "interface": interface}
            return leaf, (text,), values[leaf.elements[-1].name]
    return None


def _key(leaf: Leaf, prefix: Any, path: Any) -> str | None:
    steps: Sequence[Any] = [*prefix.elem, *path.elem]
    if [local_name(step.name) for step in steps] != [element.name for element in leaf.elements]:
        return None
    return str(steps[2].key.get(leaf.elements[2].key, ""))
