"""The little of libyang 2 that the tests need. Its Python package would need headers to install."""

import ctypes
import json
from ctypes import POINTER, byref, c_char_p, c_int, c_uint16, c_uint32, c_void_p
from functools import cache

CONTAINER, LEAF, LEAF_LIST, LIST = 0x1, 0x4, 0x8, 0x10

_IS_CONFIG, _IS_KEY = 0x1, 0x100
# Load what is referred to, no YANG library, nothing from the working directory, and compile at the end.
_CONTEXT = 0x02 | 0x04 | 0x10 | 0x80
# Only parse, refuse what is unknown, and refuse state.
_PARSE = 0x010000 | 0x020000 | 0x080000
# No state, and only modules that have data.
_VALIDATE = 0x1 | 0x2
_JSON, _UPDATE, _KEEP_LAST_ERROR = 2, 0x1, 0x06


class InvalidError(Exception):
    """The models refuse it."""


class _Module(ctypes.Structure):
    _fields_ = (("context", c_void_p), ("name", c_char_p))


class _Node(ctypes.Structure):
    _fields_ = (
        ("kind", c_uint16),
        ("flags", c_uint16),
        ("hash", c_uint32),
        ("module", POINTER(_Module)),
        ("family", c_void_p * 3),
        ("name", c_char_p),
    )


_SIGNATURES = {
    "ly_log_options": (c_uint32, c_uint32),
    "ly_log_level": (c_int, c_int),
    "ly_ctx_new": (c_int, c_char_p, c_uint16, c_void_p),
    "ly_ctx_compile": (c_int, c_void_p),
    "ly_ctx_load_module": (c_void_p, c_void_p, c_char_p, c_char_p, c_void_p),
    "ly_errmsg": (c_char_p, c_void_p),
    "ly_errpath": (c_char_p, c_void_p),
    "lys_find_path": (POINTER(_Node), c_void_p, c_void_p, c_char_p, ctypes.c_uint8),
    "lys_getnext": (POINTER(_Node), c_void_p, c_void_p, c_void_p, c_uint32),
    "lyd_parse_data_mem": (c_int, c_void_p, c_char_p, c_int, c_uint32, c_uint32, c_void_p),
    "lyd_new_path": (c_int, c_void_p, c_void_p, c_char_p, c_char_p, c_uint32, c_void_p),
    "lyd_merge_siblings": (c_int, c_void_p, c_void_p, c_uint16),
    "lyd_validate_all": (c_int, c_void_p, c_void_p, c_uint32, c_void_p),
    "lyd_free_all": (None, c_void_p),
}


@cache
def library():
    """None if it is not installed."""
    try:
        loaded = ctypes.CDLL("libyang.so.2")
    except OSError:
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(loaded, name).restype, getattr(loaded, name).argtypes = result, arguments
    loaded.ly_log_options(_KEEP_LAST_ERROR)
    loaded.ly_log_level(0)
    return loaded


class Node:
    def __init__(self, pointer):
        node = pointer.contents
        self._pointer = pointer
        self.name, self.module = node.name.decode(), node.module.contents.name.decode()
        self.kind, self.is_config = node.kind, bool(node.flags & _IS_CONFIG)
        self.is_key = node.kind == LEAF and bool(node.flags & _IS_KEY)

    def children(self):
        child = None
        while self.kind in (CONTAINER, LIST) and (
            child := library().lys_getnext(child, self._pointer, None, 0)
        ):
            yield Node(child)

    def keys(self):
        return [each.name for each in self.children() if each.is_key]


class Schema:
    def __init__(self, directories, modules, features=None):
        """`features` names those that are on, for each module that does not have them all."""
        self._modules, self._context = modules, c_void_p()
        self._check(
            library().ly_ctx_new(":".join(map(str, directories)).encode(), _CONTEXT, byref(self._context))
        )
        for module in modules:
            names = [name.encode() for name in (features or {}).get(module, ["*"])]
            wanted = (c_char_p * (len(names) + 1))(*names, None)
            self._check(not library().ly_ctx_load_module(self._context, module.encode(), None, wanted))
        self._check(library().ly_ctx_compile(self._context))

    def child(self, parent, name):
        """With no parent, a top-level node."""
        if parent:
            found = (each for each in parent.children() if each.name == name)
        else:
            paths = (f"/{module}:{name}".encode() for module in self._modules)
            pointers = (library().lys_find_path(self._context, None, path, 0) for path in paths)
            found = map(Node, filter(None, pointers))
        if (node := next(found, None)) is None:
            raise InvalidError(f"{parent.name if parent else 'the root'} has no {name}")
        return node

    def validate(self, documents=(), leaves=()):
        """One whole configuration, from RFC 7951 documents and from pairs of a path and a value."""
        lib, context, whole = library(), self._context, c_void_p()

        def merge(failed, part):
            self._check(failed)
            self._check(lib.lyd_merge_siblings(byref(whole), part, 0))
            lib.lyd_free_all(part)

        try:
            for path, value in leaves:
                part, text = c_void_p(), value and value.encode()
                merge(lib.lyd_new_path(None, context, path.encode(), text, _UPDATE, byref(part)), part)
            for document in documents:
                part, text = c_void_p(), json.dumps(document).encode()
                merge(lib.lyd_parse_data_mem(context, text, _JSON, _PARSE, 0, byref(part)), part)
            # Defaults are filled in module by module, and one module's conditions may read another's.
            for _ in range(2):
                self._check(lib.lyd_validate_all(byref(whole), context, _VALIDATE, None))
        finally:
            lib.lyd_free_all(whole)

    def _check(self, failed):
        if failed:
            said = (library().ly_errmsg(self._context), library().ly_errpath(self._context))
            raise InvalidError(" ".join(each.decode() for each in said if each))
