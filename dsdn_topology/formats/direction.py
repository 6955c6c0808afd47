"""Whether an entry in a file is one direction of a link, or both."""

from collections import defaultdict, deque
from collections.abc import Sequence

from dsdn_topology.formats.draft import Draft, plural

# A line, a source and a target.
Entry = tuple[int, int, int]


def is_directed(draft: Draft, entries: Sequence[Entry], what: str = "row") -> bool:
    """For a format that cannot say. Entries in opposite pairs are directions; a few may be parallel links."""
    entries = [entry for entry in entries if entry[1] != entry[2]]
    paired, lone = _pair(entries)
    if (directed := draft.options.directed) is not None:
        draft.options.used.add("directed")
        if directed and lone:
            draft.notes.append(f"no way back for {plural(len(lone), 'link')}, as on line {lone[0]}")
        return directed
    if paired and not lone:
        draft.notes.append(
            f"every {what} has an opposite one, so each is taken as one direction (--undirected)"
        )
        return True
    if paired and 2 * len(paired) >= len(lone):
        raise draft.source.error(
            lone[0],
            f"ambiguous: this {what} has no opposite one, but {2 * len(paired):,} of {len(entries):,} have; "
            "say whether each is one direction (--directed) or a two-way link (--undirected)",
        )
    if paired:
        draft.notes.append(
            f"each {what} is taken as a two-way link, so {plural(len(paired), what)} opposite to an earlier "
            f"one, as on line {paired[0]}, made a parallel link (--directed)"
        )
    return False


def is_graph_directed(draft: Draft, entries: Sequence[Entry], stated: bool | None) -> bool:
    """For a format whose edges run both ways unless the file says otherwise."""
    if stated is not None:
        agree(draft, stated)
        return stated
    if draft.options.directed is not None:
        return is_directed(draft, entries)
    paired, lone = _pair([entry for entry in entries if entry[1] != entry[2]])
    if paired and 2 * len(paired) >= len(lone):
        draft.notes.append(
            f"it is not marked as directed, so each of {plural(len(paired), 'pair')} of opposite edges, "
            f"as on line {paired[0]}, is taken as two parallel links (--directed)"
        )
    return False


def agree(draft: Draft, directed: bool) -> None:
    """The file has settled it, so a flag may only say the same."""
    if draft.options.directed == directed:
        draft.options.used.add("directed")


def _pair(entries: Sequence[Entry]) -> tuple[list[int], list[int]]:
    """The lines of the entries that mirror an earlier one, and of those that have no opposite."""
    waiting: dict[tuple[int, int], deque[int]] = defaultdict(deque)
    paired = []
    for line, source, target in entries:
        if opposite := waiting[target, source]:
            opposite.popleft()
            paired.append(line)
        else:
            waiting[source, target].append(line)
    return paired, sorted(line for lines in waiting.values() for line in lines)
