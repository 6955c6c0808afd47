"""Runs a command under a Debian kernel, in an emulated machine that has no network card."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from tests.debian import kernel
from tests.support import require_program

# Where the guest sees the one folder that it shares with the host for writing.
EXCHANGE = Path("/run/exchange")

# The oldest processor that numpy accepts. Wider vector instructions are slow to emulate.
_HARDWARE = "-nodefaults -accel tcg -cpu Nehalem -smp 2 -m 3G -nic none -display none -serial stdio"
# The guest only tests, so it does without defences that cost an emulator much.
_BOOT_OPTIONS = "console=ttyS0 quiet panic=-1 mitigations=off init_on_alloc=0"


def run(command, series, exchange, seconds=None):
    """The command's exit status, or None if the guest died. The guest's console is our output."""
    qemu = require_program("qemu-system-x86_64")
    folder = kernel.fetch(series)
    environment = [f"{name}={os.environ[name]}" for name in ("PATH", "HOME") if name in os.environ]
    line = shlex.join(["/usr/bin/env", f"--chdir={Path.cwd()}", *environment, *map(str, command)])
    (exchange / "command").write_text(f"exec {line}\n")
    with tempfile.TemporaryDirectory() as scratch:
        initramfs = Path(scratch, "initramfs")
        kernel.write_initramfs(folder, initramfs)
        boot = ["-no-reboot", "-kernel", folder / "vmlinuz", "-initrd", initramfs, "-append", _BOOT_OPTIONS]
        shares = [
            *_share("root", "/", "readonly=on"),
            *_share("modules", folder / "lib/modules", "readonly=on"),
            *_share("exchange", exchange, "readonly=off"),
        ]
        subprocess.run([qemu, *_HARDWARE.split(), *boot, *shares], stdin=subprocess.DEVNULL, timeout=seconds)
    status = exchange / "status"
    return int(status.read_text()) if status.exists() else None


def _share(tag, path, access):
    return "-virtfs", f"local,mount_tag={tag},path={path},{access},security_model=none,multidevs=remap"
