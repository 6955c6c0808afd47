"""The record of each running lab. Every command reads it, so it imports only the standard library."""

import contextlib
import dataclasses
import difflib
import json
import os
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dsdn_core.errors import InputError, OperationError

STATE_VERSION = 1
STATE_DIRECTORY_VARIABLE = "DSDN_LAB_DIR"

Forwarder = Literal["ebpf", "memory"]


class NoLabError(OperationError):
    """No lab is running, or none by that name."""


@dataclass(frozen=True)
class LabRouter:
    name: str
    # Configs, certificates, logs and sockets. Its name is a number, since a router's may be any text.
    directory: str
    host_ipv4: str
    host_ipv6: str
    loopback_ipv4: str
    loopback_ipv6: str
    # Empty in the in-memory lab.
    namespace: str = ""
    host_namespace: str = ""

    @property
    def debug_address(self) -> str:
        return self.address("agent")

    def address(self, daemon: str) -> str:
        """Where the agent serves its debug API, the solver Solve, or the router gNMI and gRIBI."""
        return f"unix:{self.path(f'{daemon}.sock')}"

    def path(self, name: str) -> Path:
        return Path(self.directory, name)


@dataclass(frozen=True)
class LinkEnd:
    router: str
    interface: str
    # Of the direction that leaves by this end.
    capacity_bps: int
    metric: int
    # What the lab began with. wires.py knows what it is now.
    delay_ms: float = 0


@dataclass(frozen=True)
class LabLink:
    a: LinkEnd
    b: LinkEnd

    @property
    def ends(self) -> tuple[LinkEnd, LinkEnd]:
        return self.a, self.b


@dataclass(frozen=True)
class Lab:
    name: str
    forwarder: Forwarder
    # Holds every file of the lab but this record, under a path short enough for Unix sockets.
    directory: str
    routers: tuple[LabRouter, ...]
    links: tuple[LabLink, ...]
    frr: bool = False

    def router(self, name: str) -> LabRouter:
        by_name = {router.name: router for router in self.routers}
        if name in by_name:
            return by_name[name]
        folded = {known.casefold(): known for known in by_name}
        close = difflib.get_close_matches(name.casefold(), folded, n=1)
        hint = f"did you mean {folded[close[0]]!r}?" if close else "`dsdn lab status` lists them"
        raise InputError(f"the lab {self.name} has no router {name!r}; {hint}")

    def links_between(self, one: str, other: str) -> list[LabLink]:
        pair = {self.router(one).name, self.router(other).name}
        links = [link for link in self.links if {link.a.router, link.b.router} == pair]
        if not links:
            raise InputError(f"the lab {self.name} has no link between {one!r} and {other!r}")
        return links

    def path(self, name: str) -> Path:
        return Path(self.directory, name)


def find_lab(name: str | None = None) -> Lab:
    """The lab of that name or, with no name, the only one."""
    names = lab_names()
    if not names:
        raise NoLabError("no lab is running; start one with `dsdn lab up TOPOLOGY`")
    if name is None and len(names) > 1:
        raise InputError(f"several labs are running ({', '.join(names)}); pick one with --lab NAME")
    if name is not None and name not in names:
        raise NoLabError(f"no lab named {name!r} is running; those running are {', '.join(names)}")
    return _read(_record_path(name or names[0]))


def lab_names() -> list[str]:
    return sorted(path.stem for path in state_directory().glob("*.lab"))


def register(lab: Lab) -> None:
    """Record the lab, unless its name is taken."""
    state_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
    record = _record_path(lab.name)
    draft = record.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps({"version": STATE_VERSION, **dataclasses.asdict(lab)}))
    try:
        record.hardlink_to(draft)
    except FileExistsError:
        raise OperationError(
            f"a lab named {lab.name} is already up; take it down with `dsdn lab down --lab {lab.name}`, "
            "or give this one another name with --lab"
        ) from None
    finally:
        draft.unlink()


def unregister(lab: Lab) -> None:
    _record_path(lab.name).unlink(missing_ok=True)
    if not os.environ.get(STATE_DIRECTORY_VARIABLE):
        # This fails, as it should, while another lab is recorded there.
        with contextlib.suppress(OSError):
            state_directory().rmdir()


def scratch_root() -> Path:
    """Not $TMPDIR or $XDG_RUNTIME_DIR: they differ between one person's shells, and can be long."""
    return Path("/run" if os.access("/run", os.W_OK) else "/tmp")


def state_directory() -> Path:
    if chosen := os.environ.get(STATE_DIRECTORY_VARIABLE):
        return Path(chosen)
    directory = scratch_root() / f"dsdn-labs-{os.geteuid()}"
    try:
        found = directory.lstat()
    except FileNotFoundError:
        return directory
    # A record names processes to kill and a directory to delete, so nobody else may write one.
    if found.st_uid != os.geteuid() or not stat.S_ISDIR(found.st_mode):
        raise OperationError(f"{directory} is not a directory of yours; set {STATE_DIRECTORY_VARIABLE}")
    return directory


def _record_path(name: str) -> Path:
    return state_directory() / f"{name}.lab"


def _read(path: Path) -> Lab:
    try:
        fields = json.loads(path.read_text())
        if (version := fields.pop("version")) != STATE_VERSION:
            raise OperationError(f"{path}: another release of dsdn started this lab (format {version})")
        fields["routers"] = tuple(LabRouter(**router) for router in fields["routers"])
        fields["links"] = tuple(LabLink(LinkEnd(**ln["a"]), LinkEnd(**ln["b"])) for ln in fields["links"])
        return Lab(**fields)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise OperationError(f"{path}: cannot read the record of this lab: {error}") from None
