"""A gNMI data tree, whichever way the router encodes it.

Containers are dicts by name, and lists are dicts by key. Leaf-lists are lists. Module prefixes are dropped.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

Tree = dict[str, Any]
# A name, and its key if it has one.
_Element = tuple[str, str]

# JSON gives a list without saying which leaves are its key. Those that an entry has count, in this order.
_LIST_KEYS = {
    # In a network instance it has an id, and no name.
    "interface": ("id", "name"),
    "subinterface": ("index",),
    "address": ("ip",),
    "neighbor": ("ip",),
    "network-instance": ("name",),
    "next-hop": ("index",),
    "static-lsp": ("name",),
    "lsp-next-hop": ("index",),
    "static-entry": ("preference", "top-label"),
    "group": ("name",),
    "nexthop": ("index",),
    "alarm": ("id",),
    "peer": ("local-discriminator",),
}
_MAX_DEPTH = 32
_KEY = re.compile(r"\[([^=\]]+)=([^\]]*)\]")


def apply_notification(tree: Tree, notification: Any) -> None:
    prefix = _elements(notification.prefix)
    if notification.atomic:
        _delete(tree, prefix)
    for path in notification.delete:
        _delete(tree, prefix + _elements(path))
    for update in notification.update:
        if (value := _value(update)) is not None:
            _merge_at(tree, prefix + _elements(update.path), value)


def leaf(tree: Any, *steps: str) -> Any:
    for step in steps:
        tree = tree.get(step) if isinstance(tree, dict) else None
    return tree


def entries(tree: Any, *steps: str) -> Iterable[tuple[str, Any]]:
    found = leaf(tree, *steps)
    return found.items() if isinstance(found, dict) else ()


def number(value: object) -> int | None:
    """RFC 7951 writes 64-bit integers as strings."""
    try:
        parsed = int(value) if isinstance(value, int | float | str) else None
    except (ValueError, OverflowError):
        return None
    return parsed if parsed is not None and 0 <= parsed < 1 << 64 else None


def identity(value: object) -> str:
    return value.rpartition(":")[2] if isinstance(value, str) else ""


def _elements(path: Any) -> list[_Element]:
    if path.element and not path.elem:
        # The form before gNMI 0.4: `interface[name=eth0]`.
        found = [(text.partition("[")[0], dict(_KEY.findall(text))) for text in path.element]
    else:
        found = [(element.name, element.key) for element in path.elem]
    return [(identity(name), " ".join(keys[key] for key in sorted(keys))) for name, keys in found]


def _value(update: Any) -> Any:
    typed, kind = update.val, update.val.WhichOneof("value")
    if kind in ("json_val", "json_ietf_val"):
        return _from_json(getattr(typed, kind))
    if kind is None and update.HasField("value"):
        # The form before gNMI 0.4.
        return _from_json(update.value.value)
    if kind == "leaflist_val":
        return [_scalar(each) for each in typed.leaflist_val.element]
    return _scalar(typed)


def _scalar(typed: Any) -> Any:
    kind = typed.WhichOneof("value")
    scalars = ("string_val", "ascii_val", "int_val", "uint_val", "bool_val", "float_val", "double_val")
    return getattr(typed, kind) if kind in scalars else None


def _from_json(text: bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        # Some routers leave the quotes off a bare string.
        return None if text.lstrip()[:1] in b"[{" else text.decode(errors="replace")


def _delete(tree: Tree, path: list[_Element]) -> None:
    if not path:
        tree.clear()
    if not 0 < len(path) <= _MAX_DEPTH:
        return
    (name, key), *rest = path
    for found in list(tree) if name == "*" else [name] if name in tree else []:
        node = tree[found]
        if not rest and key in ("", "*"):
            del tree[found]
        elif isinstance(node, dict) and not key and found not in _LIST_KEYS:
            _delete(node, rest)
        elif isinstance(node, dict):
            # A list with no key stands for all its entries.
            for each in list(node) if key in ("", "*") else [key] if key in node else []:
                if not rest:
                    del node[each]
                elif isinstance(node[each], dict):
                    _delete(node[each], rest)


def _merge_at(tree: Tree, path: list[_Element], value: Any) -> None:
    if not path:
        _merge_children(tree, value, 0)
        return
    for name, key in path[:-1]:
        tree = _child(_child(tree, name), key) if key else _child(tree, name)
    name, key = path[-1]
    # Routers differ on whether a value repeats the name of the node that it is for.
    if isinstance(value, dict) and len(value) == 1 and identity(next(iter(value))) == name:
        value = next(iter(value.values()))
    if not key:
        _merge(tree, name, value, 0)
        return
    for item in value if isinstance(value, list) else [value]:
        _merge_children(_child(_child(tree, name), key), item, 0)


def _merge(tree: Tree, name: str, value: Any, depth: int) -> None:
    if not isinstance(value, dict | list):
        tree[name] = value
    elif name in _LIST_KEYS:
        for key, item in _list_entries(value, _LIST_KEYS[name]):
            _merge_children(_child(_child(tree, name), key), item, depth)
    elif isinstance(value, dict):
        _merge_children(_child(tree, name), value, depth)
    else:
        tree[name] = value


def _list_entries(value: Tree | list[Any], key_leaves: tuple[str, ...]) -> Iterable[tuple[str, Any]]:
    """A list comes as an array, as a single entry, or, in plain JSON, as an object by key."""
    if isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
        return value.items()
    items = [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]
    return [(key, item) for item in items if (key := _key_of(item, key_leaves))]


def _key_of(item: Tree, key_leaves: tuple[str, ...]) -> str:
    leaves = {identity(name): value for name, value in item.items()}
    return " ".join(str(leaves[name]) for name in key_leaves if name in leaves)


def _merge_children(tree: Tree, value: Any, depth: int) -> None:
    if isinstance(value, dict) and depth < _MAX_DEPTH:
        for name, child in value.items():
            _merge(tree, identity(name), child, depth + 1)


def _child(tree: Tree, name: str) -> Tree:
    if not isinstance(child := tree.get(name), dict):
        child = tree[name] = {}
    return child
