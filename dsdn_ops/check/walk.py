"""Following label stacks through the FIBs, as a packet would."""

from collections.abc import Mapping

from dsdn_core.proto.debug_pb2 import FibTable
from dsdn_ops.view import Link

Stack = tuple[int, ...]

# Far more than the longest path and its bypasses.
MAX_HOPS = 128


class BrokenPathError(Exception):
    """`router` is where the packet would be lost."""

    def __init__(self, router: str, text: str) -> None:
        super().__init__(router, text)
        self.router = router
        self.text = text


class DeadLinkError(BrokenPathError):
    """The path is sound, but was made for a network in which this link was up."""

    def __init__(self, link: Link) -> None:
        super().__init__(link.source, f"{link.source} → {link.target} ({link.interface}), which is down")


class Fib:
    def __init__(self, fib: FibTable.Fib) -> None:
        self.next_hops = {hop.index: hop for hop in fib.next_hops}
        self.groups = {group.id: group for group in fib.groups}
        self.labels = {entry.label: entry.group for entry in fib.labels}
        self.two_labels: dict[Stack, int] = {(each.label, each.second): each.group for each in fib.two_labels}


class Walker:
    """Each walk gives the routers where packets end up unlabelled, or raises BrokenPathError.

    A walk that needs a FIB which was not read ends nowhere, and so proves nothing.
    """

    def __init__(self, fibs: Mapping[str, FibTable.Fib], links: Mapping[tuple[str, str], Link]) -> None:
        self.fibs = {router: Fib(fib) for router, fib in fibs.items()}
        self._links = links
        self._ends: dict[tuple[str, Stack], set[str]] = {}

    def chain(self, router: str, group_id: int) -> list[list[FibTable.NextHop]]:
        """The next hops of a group, then those of its backup, and so on."""
        fib = self.fibs[router]
        levels: dict[int, list[FibTable.NextHop]] = {}
        while group_id not in levels:
            if (group := fib.groups.get(group_id)) is None:
                raise BrokenPathError(router, f"group {group_id} is missing")
            if missing := [each.next_hop for each in group.members if each.next_hop not in fib.next_hops]:
                raise BrokenPathError(router, f"next hop {missing[0]} is missing")
            if not group.members:
                raise BrokenPathError(router, f"group {group_id} has no next hop")
            levels[group_id] = [fib.next_hops[each.next_hop] for each in group.members]
            group_id = group.backup or group_id
        return list(levels.values())

    def link(self, router: str, hop: FibTable.NextHop) -> Link:
        if (link := self._links.get((router, hop.interface))) is None:
            raise BrokenPathError(router, f"a next hop leaves by {hop.interface}, where no link is known")
        return link

    def follow(self, router: str, hop: FibTable.NextHop, stack: Stack = (), hops: int = 0) -> set[str]:
        """Send a packet that carries `stack` by one next hop."""
        link = self.link(router, hop)
        if not link.up:
            raise DeadLinkError(link)
        return self.arrive(link.target, (*hop.push, *stack[hop.pop :]), hops + 1)

    def arrive(self, router: str, stack: Stack, hops: int = 0) -> set[str]:
        if not stack:
            return {router}
        if router not in self.fibs:
            return set()
        if (router, stack) not in self._ends:
            if hops > MAX_HOPS:
                raise BrokenPathError(router, f"label {stack[0]} is part of a loop")
            fib, rest = self.fibs[router], stack
            if (group := fib.two_labels.get(stack[:2])) is not None:
                rest = stack[1:]
            elif (group := fib.labels.get(stack[0])) is None:
                raise BrokenPathError(router, f"label {stack[0]} has no entry")
            ends = set()
            # A label's backup is checked once, with its entry, and not for each path that uses it.
            for hop in self.chain(router, group)[0]:
                ends |= self.follow(router, hop, rest, hops)
            self._ends[router, stack] = ends
        return self._ends[router, stack]
