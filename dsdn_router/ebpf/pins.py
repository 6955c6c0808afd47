"""Where the maps and programs are pinned."""

import contextlib
import ctypes
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import structlog

from dsdn_core.errors import OperationError
from dsdn_router.alarms import Alarm
from dsdn_router.ebpf.libbpf import BpfObject

STANDARD_MOUNT = Path("/sys/fs/bpf")
_BPF_FS_MAGIC = 0xCAFE4A11
# The source of a mount that we made, by which we know it again.
_OUR_MOUNT = "dsdn-router"

_libc = ctypes.CDLL(None, use_errno=True)
log = structlog.get_logger()


class Pins:
    """Filters hold the programs, and they the maps. Pins are how the next process finds them."""

    def __init__(self, pin_dir: Path, layout: str) -> None:
        """Maps of another layout or size get another folder, and are filled while the old ones forward."""
        self._pin_dir, self._layout = pin_dir, layout
        self._claim = contextlib.ExitStack()
        self.folder = self._open()

    def close(self) -> None:
        self._claim.close()

    def remove_other_layouts(self) -> None:
        for folder in self.folder.parent.iterdir():
            if folder != self.folder:
                shutil.rmtree(folder)

    def restore(self, loaded: BpfObject) -> list[Alarm]:
        try:
            if not self.folder.is_dir():
                self._open()
            if restored := loaded.pin(self.folder):
                log.warning(
                    "our pins had been removed; restored", folder=str(self.folder), pins=len(restored)
                )
        except (OSError, OperationError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            cause = f"cannot pin the eBPF maps ({reason}), so a restart would reset counters and move flows"
            return [Alarm("not-pinned", "", cause, f"mount a bpffs at or above {self._pin_dir}", "WARNING")]
        return []

    def _open(self) -> Path:
        self._claim.close()
        folder = self._claim.enter_context(claim(self._pin_dir)) / self._layout
        folder.mkdir(exist_ok=True)
        return folder


@contextlib.contextmanager
def claim(pin_dir: Path) -> Iterator[Path]:
    """This network namespace's folder, which no second router may then empty."""
    if pin_dir.is_relative_to(STANDARD_MOUNT):
        _mount(STANDARD_MOUNT)
    pin_dir.mkdir(parents=True, exist_ok=True)
    _mount(pin_dir)
    folder = pin_dir / f"net{Path('/proc/self/ns/net').stat().st_ino}"
    folder.mkdir(exist_ok=True)
    lock = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError("a router is already running in this network namespace") from None
        yield folder
    finally:
        os.close(lock)


def remove_if_unused(pin_dir: Path) -> None:
    # Routers of other namespaces may share the folder. The dotted files are the kernel's own.
    if any(entry.suffix != ".debug" for entry in pin_dir.iterdir()):
        return
    if f"{_OUR_MOUNT} {pin_dir.resolve()} " in Path("/proc/self/mounts").read_text(errors="replace"):
        _check(_libc.umount(bytes(pin_dir)))
    if not pin_dir.is_mount():
        pin_dir.rmdir()


def _mount(path: Path) -> None:
    if not is_bpffs(path):
        if any(path.iterdir()):
            raise OSError(0, f"{path} is not on a bpffs, and mounting one would hide its files")
        _check(_libc.mount(_OUR_MOUNT.encode(), bytes(path), b"bpf", ctypes.c_ulong(0), b"mode=700"))


def is_bpffs(path: Path) -> bool:
    statfs = (ctypes.c_uint32 * 64)()
    _check(_libc.statfs(bytes(path), statfs))
    return bool(statfs[0] == _BPF_FS_MAGIC)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
