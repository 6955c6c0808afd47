"""Leaves as gNMI updates: typed scalars, JSON, and JSON as RFC 7951 has it."""

import json
from collections.abc import Iterable
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_router.gnmi.paths import Element, Identity, Keys, Leaf, Selection, Value

ENCODINGS = (gnmi_pb2.JSON, gnmi_pb2.JSON_IETF, gnmi_pb2.PROTO)


def add_leaf(notification: Any, leaf: Leaf, keys: Keys, value: Value, encoding: int) -> None:
    update = notification.update.add()
    leaf.write_path(update.path, keys)
    if encoding != gnmi_pb2.PROTO:
        _write_json(update.val, _json_scalar(leaf, value, encoding), encoding)
    elif isinstance(value, bool):
        update.val.bool_val = value
    elif isinstance(value, int):
        update.val.uint_val = value
    else:
        update.val.string_val = value.name if isinstance(value, Identity) else value


def add_subtrees(notification: Any, found: Iterable[tuple[Selection, Keys, Value]], encoding: int) -> None:
    """One JSON update for each node that the client's path names."""
    trees: dict[tuple[tuple[Element, ...], Keys], dict[str, Any]] = {}
    for (leaf, depth, root_keys), keys, value in found:
        if depth == len(leaf.elements):
            add_leaf(notification, leaf, keys, value, encoding)
            continue
        tree = trees.setdefault((tuple(leaf.elements[:depth]), keys[: len(root_keys)]), {})
        _plant(
            tree, leaf.elements[depth:], keys[len(root_keys) :], _json_scalar(leaf, value, encoding), encoding
        )
    for (elements, keys), tree in trees.items():
        update = notification.update.add()
        update.path.SetInParent()
        remaining = iter(keys)
        for element in elements:
            update.path.elem.add(name=element.name, key={element.key: next(remaining)} if element.key else {})
        _write_json(update.val, _with_lists(tree), encoding)


def read_value(typed: Any) -> object:
    """A client's value, whether it came typed or as JSON."""
    kind = typed.WhichOneof("value")
    if kind in ("json_val", "json_ietf_val"):
        try:
            return json.loads(getattr(typed, kind))
        except (ValueError, RecursionError):
            raise ValueError("the value is not JSON") from None
    return getattr(typed, kind) if kind else None


class _Entries(dict[str, dict[str, Any]]):
    """A list's entries by key, while the tree grows."""


def _plant(node: dict[str, Any], elements: list[Element], keys: Keys, value: object, encoding: int) -> None:
    module = ""
    remaining = iter(keys)
    for element in elements:
        qualified = encoding == gnmi_pb2.JSON_IETF and element.module != module
        name, module = f"{element.module}:{element.name}" if qualified else element.name, element.module
        if element is elements[-1]:
            node[name] = value
        elif element.key:
            key = next(remaining)
            node = node.setdefault(name, _Entries()).setdefault(
                key, {element.key: _json_key(element, key, encoding)}
            )
        else:
            node = node.setdefault(name, {})


def _with_lists(node: object) -> object:
    if isinstance(node, _Entries):
        return [_with_lists(entry) for entry in node.values()]
    return {name: _with_lists(child) for name, child in node.items()} if isinstance(node, dict) else node


def _json_key(element: Element, key: str, encoding: int) -> object:
    # RFC 7951 quotes 64-bit numbers, which a next hop's index is and a subinterface's is not.
    quoted = encoding == gnmi_pb2.JSON_IETF and element.name == "next-hop"
    return int(key) if element.key == "index" and not quoted else key


def _json_scalar(leaf: Leaf, value: Value, encoding: int) -> object:
    ietf = encoding == gnmi_pb2.JSON_IETF
    if isinstance(value, Identity):
        return f"{value.module}:{value.name}" if ietf else value.name
    return str(value) if ietf and leaf.has_64_bits else value


def _write_json(typed: Any, value: object, encoding: int) -> None:
    field = "json_ietf_val" if encoding == gnmi_pb2.JSON_IETF else "json_val"
    setattr(typed, field, json.dumps(value).encode())
