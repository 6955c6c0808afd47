"""Whether the eBPF forwarder can run here."""

import contextlib
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path

from dsdn_agent.preflight.report import Finding
from dsdn_core.errors import OperationError
from dsdn_ops.host.scratch import Scratch
from dsdn_router.config import RouterConfig
from dsdn_router.ebpf import libbpf, pins, tables
from dsdn_router.ebpf.forwarder import OBJECT_FILE
from dsdn_router.ebpf.programs import Programs
from dsdn_router.kernel import device, routes, rules

_OLDEST = (6, 1)
_SYS_ADMIN = 21
# Each, and the bits of which any gives it.
_CAPABILITIES = {
    "CAP_BPF": (39, _SYS_ADMIN),
    "CAP_PERFMON": (38, _SYS_ADMIN),
    "CAP_NET_ADMIN": (12,),
    "CAP_NET_RAW": (13,),
}
_ANOTHER_KERNEL = "# boot Linux 6.1 or later with BTF, such as Debian 12's"


def check(config: RouterConfig) -> Iterator[Finding]:
    if config.forwarder != "ebpf":
        return
    needs = [_check_version(), _check_library(), _check_capabilities()]
    yield from needs
    yield _check_bpffs(config.pin_dir)
    if all(each.result == "ok" for each in needs):
        yield _try_forwarder(config)


def _check_version() -> Finding:
    release = os.uname().release
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST:
        return Finding("kernel", "missing", f"Linux {release} is too old", _ANOTHER_KERNEL)
    return Finding("kernel", "ok", f"Linux {release}")


def _check_library() -> Finding:
    try:
        libbpf.require()
    except OperationError:
        return Finding("libbpf", "missing", "libbpf.so.1 cannot be loaded", "apt install libbpf1")
    return Finding("libbpf", "ok", "libbpf.so.1")


def _check_capabilities() -> Finding:
    status = Path("/proc/self/status").read_text(errors="replace")
    held = int(status.partition("CapEff:")[2].split()[0], 16)
    if lacking := [name for name, bits in _CAPABILITIES.items() if not any(held >> bit & 1 for bit in bits)]:
        remedy = "# run this as root; a container needs --privileged"
        return Finding("capabilities", "missing", f"this process lacks {', '.join(lacking)}", remedy)
    return Finding("capabilities", "ok", ", ".join(_CAPABILITIES))


def _check_bpffs(pin_dir: Path) -> Finding:
    if "\tbpf\n" not in Path("/proc/filesystems").read_text():
        return Finding("bpffs", "missing", "the kernel has no bpf file system", _ANOTHER_KERNEL)
    nearest = next(each for each in (pin_dir, *pin_dir.parents) if os.access(each, os.F_OK))
    if pins.is_bpffs(nearest):
        return Finding("bpffs", "ok", f"for {pin_dir}")
    detail = f"{pin_dir} is on none; the router can mount one only with CAP_SYS_ADMIN, which its unit lacks"
    place = pins.STANDARD_MOUNT if pin_dir.is_relative_to(pins.STANDARD_MOUNT) else pin_dir
    return Finding("bpffs", "warning", detail, f"mkdir -p {place} && mount -t bpf bpf {place}")


def _try_forwarder(config: RouterConfig) -> Finding:
    try:
        scratch = Scratch()
    except OSError as error:
        return Finding("forwarder", "skipped", str(error.strerror))
    with contextlib.closing(scratch):
        try:
            scratch.call(lambda: _install(config))
        except OSError as error:
            return Finding("forwarder", "missing", str(error.strerror), _ANOTHER_KERNEL)
    return Finding("forwarder", "ok", "its programs, device and rules went into a scratch namespace")


def _install(config: RouterConfig) -> None:
    with contextlib.closing(libbpf.BpfObject(OBJECT_FILE, None, tables.map_sizes(config))) as loaded:
        Programs(loaded, lambda _: True).attach_to_device(device.create())
    try:
        rules.install([rules.Rule(1, socket.AF_INET, routes.TIE_TABLE)])
    except OSError as error:
        raise OSError(error.errno, "the kernel has no policy routing (CONFIG_IP_MULTIPLE_TABLES)") from None
