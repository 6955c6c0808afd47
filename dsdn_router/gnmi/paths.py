"""Leaves of the data tree, and which of them a path with wildcards selects."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pygnmi.spec.v080 import gnmi_pb2


class Identity(NamedTuple):
    module: str
    name: str


Value = bool | int | str | Identity
# The key of each list on the way to a leaf.
Keys = tuple[str, ...]


class Element(NamedTuple):
    name: str
    module: str
    # The name of the list's key; empty for what is not a list.
    key: str


class Leaf:
    """One leaf of the schema, in all the list entries that have it."""

    def __init__(self, path: str, read: Callable[[Any], Mapping[Keys, Value]]) -> None:
        """`path` is written as `module:container/list[key]/leaf`."""
        self.read = read
        self.elements: list[Element] = []
        module = ""
        for named_module, name, key in re.findall(r"(?:([\w-]+):)?([\w-]+)(?:\[([\w-]+)\])?", path):
            module = named_module or module
            self.elements.append(Element(name, module, key))
        names = [element.name for element in self.elements]
        self.is_counter = "counters" in names
        self.has_64_bits = self.is_counter or names[-1] == "time-created"
        self.is_config = "config" in names
        self._lists = [(place, element.key) for place, element in enumerate(self.elements) if element.key]
        self._template = gnmi_pb2.Path(elem=[gnmi_pb2.PathElem(name=name) for name in names])

    def write_path(self, path: Any, keys: Keys) -> None:
        path.CopyFrom(self._template)
        for (place, name), key in zip(self._lists, keys, strict=True):
            path.elem[place].key[name] = key


class Selection(NamedTuple):
    leaf: Leaf
    # How many of the leaf's elements the client's path covers.
    depth: int
    # For each list among those, the key that was asked for, or None for all.
    keys: tuple[str | None, ...]

    def read(self, state: object) -> Mapping[Keys, Value]:
        values = self.leaf.read(state)
        for place, wanted in enumerate(self.keys):
            if wanted is not None:
                values = {keys: value for keys, value in values.items() if keys[place] == wanted}
        return values


def select(leaves: Iterable[Leaf], prefix: Any, path: Any) -> list[Selection]:
    if (path.origin or prefix.origin) not in ("", "openconfig") and not _is_module(
        path.origin or prefix.origin
    ):
        return []
    pattern = [*prefix.elem, *path.elem]
    selections = []
    for leaf in leaves:
        if match := _match(pattern, leaf.elements):
            selections.append(Selection(leaf, *match))
    return selections


def local_name(name: str) -> str:
    return name.rpartition(":")[2]


def show(prefix: Any, path: Any) -> str:
    steps = (
        step.name + "".join(f"[{name}={value}]" for name, value in sorted(step.key.items()))
        for step in [*prefix.elem, *path.elem]
    )
    return repr(("/" + "/".join(steps))[:300])


def _is_module(origin: str) -> bool:
    """Some clients read `openconfig-interfaces:interfaces` as an origin and a path."""
    return origin.startswith("openconfig-")


def _match(pattern: Sequence[Any], elements: Sequence[Element]) -> tuple[int, tuple[str | None, ...]] | None:
    """If the pattern covers the start of `elements`: how far, and with which keys."""
    # Walking all the ways at once keeps a pattern full of `...` from taking exponential time.
    reached: dict[int, tuple[str | None, ...]] = {0: ()}
    for step in pattern:
        if step.name == "...":
            for depth in range(min(reached), len(elements)):
                reached.setdefault(depth + 1, reached[depth] + (None,) * bool(elements[depth].key))
        else:
            reached = {
                depth + 1: keys + _key(step, elements[depth])
                for depth, keys in reached.items()
                if depth < len(elements) and _fits(step, elements[depth])
            }
        if not reached:
            return None
    return min(reached.items())


def _fits(step: Any, element: Element) -> bool:
    return local_name(step.name) in ("*", element.name) and all(name == element.key for name in step.key)


def _key(step: Any, element: Element) -> tuple[str | None, ...]:
    if not element.key:
        return ()
    wanted = step.key.get(element.key, "*")
    return (None if wanted == "*" else wanted,)
