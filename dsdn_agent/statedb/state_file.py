"""What the agent remembers across a restart.

A later release may add keys and raise the version, but not change what a key means. So any release can
read any other's file, and it writes back the keys that it does not know.
"""

import errno
import fcntl
import os
from pathlib import Path
from typing import Annotated, Self, TextIO

import structlog
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dsdn_agent.config import Name
from dsdn_agent.model.local import EdgePort, Intent, MetricOverride, OwnLink, Peer, Rates
from dsdn_agent.model.nsu import Switch, believable
from dsdn_core import limits
from dsdn_core.errors import OperationError

log = structlog.get_logger()

VERSION = 1
# The disk is at fault, not the config.
_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO


class _Link(BaseModel):
    interface: Name
    neighbor: Name
    neighbor_interface: Name
    address: str
    mac: str
    protected_label: int
    unprotected_label: int
    sublabel: int
    up: bool


class _Demand(BaseModel):
    target: Annotated[int, Field(ge=0, lt=1 << 64)]
    traffic_class: str
    bps: Annotated[int, Field(ge=0, le=limits.MAX_TOTAL_DEMAND_BPS)]


class _Metric(BaseModel):
    interface: Name
    neighbor: Name
    metric: Annotated[int, Field(ge=1, le=limits.MAX_METRIC)]


class StoredState(BaseModel):
    model_config = ConfigDict(extra="allow")

    version: int = VERSION
    router_id: str
    links: list[_Link] = []
    gateways: dict[str, str] = {}
    subnets: dict[str, list[str]] = {}
    edge_ports: dict[str, EdgePort] = {}
    demand: list[_Demand] = []
    foreign_bps: dict[Name, Annotated[int, Field(ge=0, le=limits.MAX_BPS)]] = {}
    drained: bool = False
    drained_neighbors: list[str] = []
    metrics: list[_Metric] = []
    te_counter: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    te_set_by: Name | None = None
    te_off: bool = False
    solver_version: Annotated[int, Field(ge=0, lt=1 << 32)] = 0

    def own_links(self) -> list[OwnLink]:
        return [
            OwnLink(
                interface=link.interface,
                peer=Peer(
                    link.neighbor,
                    link.neighbor_interface,
                    link.address,
                    link.mac,
                    self.gateways.get(link.interface, ""),
                ),
                protected_label=link.protected_label,
                unprotected_label=link.unprotected_label,
                sublabel=link.sublabel,
                usable=link.up,
                advertised=link.up,
                subnets=frozenset(self.subnets[link.interface]) if link.interface in self.subnets else None,
            )
            for link in self.links
            if link.neighbor != self.router_id
        ]

    def rates(self) -> Rates:
        return {(each.target, each.traffic_class): each.bps for each in self.demand}

    def intent(self) -> Intent:
        switch = believable(Switch(self.te_counter, self.te_set_by or "", self.te_off))
        metrics = frozenset(
            MetricOverride(each.interface, each.neighbor, each.metric) for each in self.metrics
        )
        return Intent(self.drained, frozenset(self.drained_neighbors), switch, metrics)

    def updated(self, links: list[OwnLink], demand: Rates, intent: Intent, solver_version: int) -> Self:
        stored_links = [
            _Link(
                interface=link.interface,
                neighbor=link.peer.router,
                neighbor_interface=link.peer.interface,
                address=link.peer.address,
                mac=link.peer.mac,
                protected_label=link.protected_label,
                unprotected_label=link.unprotected_label,
                sublabel=link.sublabel,
                up=link.advertised,
            )
            for link in links
        ]
        return self.model_copy(
            update={
                "links": stored_links,
                "gateways": {link.interface: link.peer.gateway for link in links if link.peer.gateway},
                "subnets": {
                    link.interface: sorted(link.subnets) for link in links if link.subnets is not None
                },
                "demand": [
                    _Demand(target=key[0], traffic_class=key[1], bps=bps) for key, bps in demand.items()
                ],
                "drained": intent.drained,
                "drained_neighbors": sorted(intent.drained_neighbors),
                "metrics": [_Metric(**each._asdict()) for each in sorted(intent.metrics)],
                "te_counter": intent.switch.counter,
                "te_set_by": intent.switch.set_by or None,
                "te_off": intent.switch.off,
                "solver_version": solver_version,
            }
        )


class StateFile:
    """Holds the lock that keeps a second agent off this router."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / "agent-state.json"
        self._lock: TextIO | None = None
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._lock = (directory / "agent.lock").open("a")
        except OSError as error:
            if error.errno in _DISK_FAULTS:
                # The port for hellos still keeps a second agent off.
                log.warning("starting without a lock", state_dir=str(directory), why=error.strerror)
                return
            raise OperationError(f"cannot use `state_dir` {directory}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise OperationError(f"another agent is running on this router: it holds {directory}") from None

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def load(self, router_id: str) -> StoredState:
        try:
            state = StoredState.model_validate_json(self.path.read_bytes())
            if state.router_id == router_id:
                return state
            self._set_aside(f"it belongs to {state.router_id!r}")
        except FileNotFoundError:
            pass
        except (OSError, ValidationError) as error:
            self._set_aside(error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error))
        return StoredState(router_id=router_id)

    def save(self, state: StoredState) -> str | None:
        """Returns what went wrong, if anything."""
        draft = self.path.with_suffix(".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                file.write(state.model_dump_json(indent=1))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            return f"cannot write {self.path}: {error.strerror}"
        return None

    def _set_aside(self, why: str) -> None:
        kept = self.path.with_suffix(".unusable")
        log.warning("starting without the state file", why=why, kept_as=str(kept))
        try:
            self.path.replace(kept)
        except OSError as error:
            log.warning("cannot move the state file", why=error.strerror)
