"""What every way of writing static labels has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.model.fib import NextHop

# None removes the label.
Changes = Mapping[int, NextHop | None]

TAKEN = "a static rule that is not dSDN's has this label"


class Dialect(ABC):
    # What labels written in this way cannot do, if that loses traffic.
    shortfall = ""

    @abstractmethod
    def get_request(self) -> Any: ...

    @abstractmethod
    def read(self, notifications: Iterable[Any]) -> dict[int, NextHop]:
        """Our own labels. One that is damaged does not pop, so it matches nothing and is written again."""

    @abstractmethod
    def set_request(self, changes: Changes) -> Any:
        """Raises ValueError for a change that must not be made."""

    @abstractmethod
    def applied(self, changes: Changes) -> None: ...

    def fallback(self) -> "Dialect | None":
        """A lesser way to try if the router refuses this one."""
        return None


def swap_label(hop: NextHop) -> int | None:
    if len(hop.push) > 1:
        raise ValueError("a static label can be swapped for only one other")
    return hop.push[0] if hop.push else None


def tree_of(notifications: Iterable[Any]) -> Tree:
    tree: Tree = {}
    for notification in notifications:
        apply_notification(tree, notification)
    return tree
