"""Writes a network as a containerlab lab: the topology file, every config, and certificates."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from dsdn_core.errors import InputError
from dsdn_lab.export import configs, devices, topology
from dsdn_lab.export.layout import PRIVATE, Layout
from dsdn_ops import pki


def lab_files(layout: Layout, settings: Sequence[str] = ()) -> dict[str, str]:
    """All that holds no key, by path. `settings` are KEY=VALUE overrides of every agent's config."""
    files = {layout.file_name: topology.document(layout), ".gitignore": f"/{PRIVATE}/\n/clab-*/\n"}
    for node in layout.nodes:
        text, agent = configs.agent_file(layout, node, settings)
        own = {"agent.yaml": text, **devices.device_files(node, agent)}
        files |= {f"{node.name}/{name}": content for name, content in own.items()}
    return files


def export(layout: Layout, directory: Path, settings: Sequence[str] = ()) -> Path:
    """The lab appears whole or not at all, and replaces nothing. Returns its topology file."""
    files = lab_files(layout, settings)
    try:
        if directory.exists() and any(directory.iterdir()):
            raise InputError(f"{directory} is not empty; choose another folder with --out")
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory) as draft:
            for name, text in files.items():
                _write(Path(draft, name), text)
            _make_private(layout, Path(draft, PRIVATE))
            for entry in list(Path(draft).iterdir()):
                entry.rename(directory / entry.name)
    except OSError as error:
        raise InputError(f"{directory}: {error.strerror}") from None
    return directory / layout.file_name


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    path.chmod(0o644)


def _make_private(layout: Layout, private: Path) -> None:
    private.mkdir(mode=0o700)
    authority = pki.create_authority(private / "ca")
    for node in layout.nodes:
        tls, sockets = private / "tls" / node.name, private / "run" / node.name
        pki.issue(authority, node.router.name, tls)
        sockets.mkdir(parents=True)
        for path, mode in (
            (tls, 0o755),
            (tls / "router.key", 0o644),
            (sockets.parent, 0o755),
            (sockets, 0o777),
        ):
            path.chmod(mode)
