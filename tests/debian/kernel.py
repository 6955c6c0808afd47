"""One of Debian's kernels, fetched by apt and made ready to boot. Nothing is installed."""

import lzma
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support import ROOT, require, require_program

STOCK = "6.1"
# What the guest needs before it can see this machine's files, where the other modules are.
_BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")


def fetch(series):
    """A folder with `vmlinuz` and `lib/modules`, of the newest kernel of a series such as 6.12."""
    folder = ROOT / "build" / f"debian-kernel-{series}"
    if not folder.exists():
        package = _newest_package(series)
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _unpack(package, Path(scratch)).rename(folder)
    return folder


def version(folder):
    [modules] = folder.glob("lib/modules/*")
    return modules.name


def write_initramfs(folder, target):
    tree = target.with_suffix(".tree")
    (tree / "modules").mkdir(parents=True)
    shutil.copy(require_program("busybox"), tree)
    shutil.copy(Path(__file__).with_name("init"), tree)
    place = (f"--dirname={folder}", f"--set-version={version(folder)}")
    plan = _run("modprobe", *place, "--show-depends", "--all", *_BOOT_MODULES)
    for number, path in enumerate(dict.fromkeys(re.findall(r"^insmod (.+\.ko\S*)", plan, re.MULTILINE))):
        data = Path(path).read_bytes()
        (tree / f"modules/{number:02}.ko").write_bytes(lzma.decompress(data) if path.endswith("xz") else data)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    _run("cpio", "--create", "--format=newc", f"--file={target}", input=names, cwd=tree)


def _newest_package(series):
    pattern = rf"^linux-image-{re.escape(series)}\.[0-9]+(-[0-9]+|\+deb[0-9]+)-amd64$"
    packages = [line.split()[0] for line in _run("apt-cache", "search", "--names-only", pattern).splitlines()]
    require(packages, f"needs Debian's Linux {series} in apt's lists; try `apt-get update`")
    return max(packages, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])


def _unpack(package, scratch):
    _run("apt-get", "download", package, cwd=scratch)
    tree = scratch / "tree"
    _run("dpkg-deb", "--extract", *scratch.glob("*.deb"), tree)
    [image] = tree.glob("boot/vmlinuz-*")
    image.rename(tree / "vmlinuz")
    if not (tree / "lib").exists():
        (tree / "lib").symlink_to("usr/lib")
    _run("depmod", f"--basedir={tree}", version(tree))
    return tree


def _run(program, *args, **options):
    done = subprocess.run([require_program(program), *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{program}: {done.stderr}"
    return done.stdout
