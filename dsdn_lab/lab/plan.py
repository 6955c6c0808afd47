"""Lays a lab out from a network: its name, routers, interfaces and links. Touches nothing."""

import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dsdn_core.errors import InputError
from dsdn_core.policies.model import PolicySet
from dsdn_lab.lab import addresses, wires
from dsdn_lab.lab.state import Forwarder, Lab, LabLink, LabRouter, LinkEnd
from dsdn_router.kernel import device
from dsdn_topology.network import Link, Network

_LAB_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_KERNEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,14}")
_RESERVED_NAMES = {"lo", "all", "default", addresses.HOST_PORT, *device.NAMES}


@dataclass(frozen=True)
class LabOptions:
    # Left out, it comes from the network's name.
    name: str | None = None
    forwarder: Forwarder = "ebpf"
    # KEY=VALUE overrides of every agent's config.
    settings: Sequence[str] = ()
    frr: bool = False
    role: Literal["primary", "fallback"] = "primary"
    # Whether the network's demands go into the agents' configs, or only `lab traffic` plays them.
    configured_demand: bool = False
    # Off, the lab is the same links with only the kernel or FRR on them: a benchmark's baseline.
    dsdn: bool = True
    # Whether each link has the network's delay, or none.
    delays: bool = False
    # Of FRR.
    bfd_interval_ms: int = 50
    policies: PolicySet | None = None


def prepare(network: Network) -> Network:
    """The network as cables can be laid: every link runs both ways, on interfaces that Linux can name."""
    if not 1 <= len(network.routers) <= addresses.MAX_ROUTERS:
        raise InputError(
            f"{network.name} has {len(network.routers)} routers, and a lab holds "
            f"1 to {addresses.MAX_ROUTERS}; `dsdn simulate` takes larger networks"
        )
    links, notes = list(network.links), list(network.notes)
    for index, link in enumerate(network.links):
        if link.reverse is None:
            links[index] = dataclasses.replace(link, reverse=len(links))
            back = {"source": link.target, "target": link.source}
            links.append(dataclasses.replace(link, **back, reverse=index, interface=None))  # type: ignore[arg-type]
    if added := len(links) - len(network.links):
        notes.append(f"{added} of the links run one way only; the lab's cables run both ways")
    return dataclasses.replace(network, links=_with_kernel_names(links), notes=tuple(notes))


def scaled(network: Network, factor: float) -> Network:
    """Every capacity and demand times `factor`, which brings a real network within one machine's reach."""
    links = tuple(
        dataclasses.replace(link, capacity_bps=round(link.capacity_bps * factor)) for link in network.links
    )
    demands = None if network.demands is None else network.demands.scaled(factor)
    return dataclasses.replace(network, links=links, demands=demands)


def lay_out(network: Network, options: LabOptions, directory: Path) -> Lab:
    """`network` comes from `prepare`."""
    if options.frr and options.forwarder == "memory":
        raise InputError("--frr needs namespaces, and so root and the eBPF forwarder")
    if options.delays and options.forwarder == "memory":
        raise InputError("--delays needs real packets, and so root and the eBPF forwarder")

    def router(number: int, name: str) -> LabRouter:
        home = directory / str(number)
        spaces = {"namespace": str(home / "router.netns"), "host_namespace": str(home / "host.netns")}
        return LabRouter(name, str(home), **addresses.of_router(number), **(spaces if in_namespaces else {}))

    def end(index: int) -> LinkEnd:
        link = network.links[index]
        name, delay_ms = network.names[link.source], link.delay_ms if options.delays else 0
        if delay_ms > wires.MAX_DELAY_MS:
            raise InputError(
                f"--delays: the link from {name!r} to {network.names[link.target]!r} has {delay_ms:g} ms, "
                f"and a lab's link has at most {wires.MAX_DELAY_MS}"
            )
        return LinkEnd(name, network.interfaces[index], link.capacity_bps, link.metric, delay_ms)

    in_namespaces = options.forwarder == "ebpf"
    routers = tuple(itertools.starmap(router, enumerate(network.names, start=1)))
    links = tuple(LabLink(end(forward), end(back)) for forward, back in network.circuits)
    return Lab(lab_name(network, options), options.forwarder, str(directory), routers, links, options.frr)


def lab_name(network: Network, options: LabOptions) -> str:
    if options.name is None:
        plain = unicodedata.normalize("NFKD", network.name).encode("ascii", "ignore").decode()
        return re.sub(r"[^a-z0-9_]+", "-", plain.lower())[:64].strip("-_") or "lab"
    if not _LAB_NAME.fullmatch(options.name):
        raise InputError(f"--lab {options.name!r}: a lab's name is up to 64 letters, digits, dots and dashes")
    return options.name


def _with_kernel_names(links: Sequence[Link]) -> tuple[Link, ...]:
    """`Ethernet1/1` becomes `Ethernet1_1`. What still does not fit gets the next free `ethN`."""
    taken: set[tuple[int, str]] = set()

    def rename(link: Link) -> Link:
        name = re.sub(r"[/:. ]", "_", link.interface or "")
        fits = (
            _KERNEL_NAME.fullmatch(name) and name not in _RESERVED_NAMES and (link.source, name) not in taken
        )
        taken.add((link.source, name))
        return dataclasses.replace(link, interface=name if fits else None)

    return tuple(map(rename, links))
