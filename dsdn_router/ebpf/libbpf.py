"""The few calls of libbpf 1.x that the router makes. Failures are OSError."""

import ctypes
import errno
import functools
import os
from collections.abc import Iterable, Iterator
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import NamedTuple

from dsdn_core.errors import OperationError

# An update with this flag is made in place. The value must hold a spin lock.
IN_PLACE = 4

_FILTER_HANDLE = 1
_REPLACE = 1
_TCX_INGRESS = 46
_LOG_BYTES = 8 << 20
_KERNEL_TYPES = Path("/sys/kernel/btf/vmlinux")

_SIGNATURES = {
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_file": (c_void_p, c_char_p, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map__set_pin_path": (c_int, c_void_p, c_char_p),
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_map__key_size": (c_uint32, c_void_p),
    "bpf_map__value_size": (c_uint32, c_void_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_void_p, c_size_t),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__name": (c_char_p, c_void_p),
    "bpf_obj_pin": (c_int, c_int, c_char_p),
    "bpf_prog_query": (c_int, c_int, c_int, c_uint32, c_void_p, c_void_p, c_void_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_void_p),
    "bpf_map_delete_elem": (c_int, c_int, c_char_p),
    "bpf_map_get_next_key": (c_int, c_int, c_char_p, c_void_p),
}


class _Hook(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("ifindex", c_int), ("direction", c_int), ("parent", c_uint32))


class _Filter(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("program", c_int),
        ("flags", c_uint32),
        ("program_id", c_uint32),
        ("handle", c_uint32),
        ("priority", c_uint32),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise OperationError("the eBPF forwarder needs libbpf 1.x; on Debian: apt install libbpf1") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    # It would print the verifier's whole log, and a warning for each hook that already exists.
    library.libbpf_set_print(None)
    return library


def require() -> None:
    _library()


def _check(result: int, *tolerated: int) -> int:
    if result < 0 and -result not in tolerated:
        raise OSError(-result, os.strerror(-result))
    return result


class Program(NamedTuple):
    fd: int
    # As tc shows it.
    id: int


class Map:
    def __init__(self, handle: int) -> None:
        self._library = _library()
        self.fd: int = self._library.bpf_map__fd(handle)
        self._key_size: int = self._library.bpf_map__key_size(handle)
        self._value_size: int = self._library.bpf_map__value_size(handle)
        # While this is a list, only what differs is written, and its key is added here.
        self.differences: list[bytes] | None = None

    def put(self, key: bytes, value: bytes, flags: int = 0) -> None:
        assert (len(key), len(value)) == (self._key_size, self._value_size), "the layouts differ"
        if self.differences is not None:
            if self.get(key) == value:
                return
            self.differences.append(key)
        _check(self._library.bpf_map_update_elem(self.fd, key, value, flags))

    def remove(self, key: bytes) -> None:
        _check(self._library.bpf_map_delete_elem(self.fd, key), errno.ENOENT)

    def get(self, key: bytes) -> bytes | None:
        value = ctypes.create_string_buffer(self._value_size)
        return (
            None
            if _check(self._library.bpf_map_lookup_elem(self.fd, key, value), errno.ENOENT)
            else value.raw
        )

    def __iter__(self) -> Iterator[bytes]:
        key, following = None, ctypes.create_string_buffer(self._key_size)
        while not _check(self._library.bpf_map_get_next_key(self.fd, key, following), errno.ENOENT):
            key = following.raw
            yield key

    def read(self) -> dict[bytes, bytes]:
        return {key: value for key in self if (value := self.get(key))}


class BpfObject:
    def __init__(self, path: Path, pin_dir: Path | None, map_sizes: dict[str, int]) -> None:
        """Load it, with the maps that are pinned in `pin_dir` or with new ones that then are."""
        library = _library()
        self._handle = library.bpf_object__open_file(bytes(path), None)
        if not self._handle:
            _check(-ctypes.get_errno())
        maps = {name: library.bpf_object__find_map_by_name(self._handle, name.encode()) for name in map_sizes}
        for name, handle in maps.items():
            _check(library.bpf_map__set_max_entries(handle, map_sizes[name]))
            if pin_dir:
                _check(library.bpf_map__set_pin_path(handle, bytes(pin_dir / name)))
        log = ctypes.create_string_buffer(_LOG_BYTES)
        for program in _programs(self._handle):
            _check(library.bpf_program__set_log_buf(program, log, _LOG_BYTES))
        if code := -library.bpf_object__load(self._handle):
            raise OSError(code, _why_refused(code, log.value.decode(errors="replace")))
        self.maps = {name: Map(handle) for name, handle in maps.items()}
        self.programs = {
            library.bpf_program__name(each).decode(): _program(each) for each in _programs(self._handle)
        }

    def pin(self, pin_dir: Path, again: Iterable[str] = ()) -> list[str]:
        """Pins each map and program that has no pin there, and those named `again`. Returns all these."""
        files = {name: each.fd for name, each in self.maps.items()}
        files |= {name: each.fd for name, each in self.programs.items()}
        missing = sorted((files.keys() - set(os.listdir(pin_dir))).union(again))  # noqa: PTH208
        for name in missing:
            (pin_dir / name).unlink(missing_ok=True)
            _check(_library().bpf_obj_pin(files[name], bytes(pin_dir / name)))
        return missing

    def close(self) -> None:
        _library().bpf_object__close(self._handle)


def _programs(handle: int) -> Iterator[int]:
    program = None
    while program := _library().bpf_object__next_program(handle, program):
        yield program


def _program(handle: int) -> Program:
    fd, type_and_id = _check(_library().bpf_program__fd(handle)), (c_uint32 * 2)()
    _check(_library().bpf_obj_get_info_by_fd(fd, type_and_id, byref(c_uint32(ctypes.sizeof(type_and_id)))))
    return Program(fd, type_and_id[1])


def _why_refused(code: int, verifier_log: str) -> str:
    """The kernel gives a rejected program the same code as a lack of privilege."""
    kernel = f"Linux {os.uname().release}"
    if lines := [line for line in verifier_log.splitlines() if line and not line.startswith("processed ")]:
        return f"the verifier of {kernel} rejects it ({lines[-1].strip()}); dSDN needs Linux 6.1 or later"
    if code == errno.EPERM:
        return "it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, and a kernel that is not locked down"
    if code == errno.ENOSYS:
        return f"{kernel} is built without CONFIG_BPF_SYSCALL"
    if not _KERNEL_TYPES.exists():
        return f"there is no {_KERNEL_TYPES}; it needs a kernel built with CONFIG_DEBUG_INFO_BTF"
    return f"{kernel} says: {os.strerror(code)}; dSDN needs Linux 6.1 or later"


def has_tcx_program(ifindex: int) -> bool:
    """On the interface's ingress. Linux before 6.6 has no tcx, and refuses the question."""
    count = c_uint32()
    return (
        not _library().bpf_prog_query(ifindex, _TCX_INGRESS, 0, None, None, byref(count)) and count.value > 0
    )


def attach(ifindex: int, direction: int, program: Program, priority: int) -> None:
    """It takes an earlier program's place in one step, and stays when this process ends."""
    library, hook = _library(), _Hook(ctypes.sizeof(_Hook), ifindex, direction)
    _check(library.bpf_tc_hook_create(byref(hook)), errno.EEXIST)
    options = _Filter(ctypes.sizeof(_Filter), program.fd, _REPLACE, 0, _FILTER_HANDLE, priority)
    _check(library.bpf_tc_attach(byref(hook), byref(options)))
