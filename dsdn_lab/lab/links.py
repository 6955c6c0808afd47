"""Cuts, silences and restores links."""

import asyncio
import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from dsdn_core.errors import OperationError
from dsdn_lab.lab import processes, wires
from dsdn_lab.lab.ports import ETH_P_ALL, ETH_P_MPLS, Port
from dsdn_lab.lab.state import Lab, LabLink, LinkEnd
from dsdn_ops.converge import Island

LinkState = Literal["up", "down", "drop"]


def fault_file(lab: Lab, link: LabLink) -> Path:
    """Holds `down` or `drop`, and is absent while the link is sound."""
    return lab.path(f"link{lab.links.index(link) + 1}.fault")


def state(lab: Lab, link: LabLink) -> str:
    try:
        return fault_file(lab, link).read_text() or "down"
    except FileNotFoundError:
        return "up"


def is_sound(lab: Lab, link: LabLink) -> bool:
    """Whether any packet can cross it, each way."""
    return state(lab, link) == "up" and all(wires.leaving(lab, end).loss_percent < 100 for end in link.ends)


def islands(lab: Lab) -> list[Island]:
    sound = [link for link in lab.links if is_sound(lab, link)]
    group_of = {router.name: frozenset([router.name]) for router in lab.routers}
    for link in sound:
        merged = group_of[link.a.router] | group_of[link.b.router]
        group_of.update(dict.fromkeys(merged, merged))
    groups = dict.fromkeys(group_of.values())
    return [Island(group, 2 * sum(link.a.router in group for link in sound)) for group in groups]


async def set_state(
    lab: Lab,
    links: Sequence[LabLink],
    wanted: LinkState,
    only_from: str | None = None,
    only_labelled: bool = False,
) -> None:
    """Change all of `links` as nearly at once as can be. The last two arguments narrow a `drop`.

    `up` also ends any loss, and any delay but that which the lab began with.
    """
    if lab.forwarder == "ebpf":
        _set_veths(lab, links, wanted, only_from, ETH_P_MPLS if only_labelled else ETH_P_ALL)
        record(lab, links, wanted)
        if wanted == "up":
            await wires.restore(lab, (end for link in links for end in link.ends))
    elif only_from or only_labelled:
        raise OperationError("the in-memory lab can only drop every packet, both ways")
    else:
        await _set_in_memory(lab, links, wanted)


def record(lab: Lab, links: Sequence[LabLink], wanted: LinkState) -> None:
    for link in links:
        if wanted == "up":
            fault_file(lab, link).unlink(missing_ok=True)
        else:
            fault_file(lab, link).write_text(wanted)


def _set_veths(
    lab: Lab, links: Sequence[LabLink], wanted: LinkState, only_from: str | None, ethertype: int
) -> None:
    with contextlib.ExitStack() as stack:
        ports = {
            end: stack.enter_context(
                contextlib.closing(Port(lab.router(end.router).namespace, end.interface))
            )
            for link in links
            for end in link.ends
        }
        dropping = [ports[end] for link in links if state(lab, link) == "drop" for end in link.ends]
        if wanted == "down":
            for link in links:
                ports[link.a].set_up(False)
        for port in dropping:
            port.stop_dropping()
        if wanted == "drop":
            for end, port in ports.items():
                if only_from in (None, end.router):
                    port.start_dropping(ethertype)
        if wanted != "down":
            for port in ports.values():
                port.set_up(True)


async def _set_in_memory(lab: Lab, links: Sequence[LabLink], wanted: LinkState) -> None:
    changing = [link for link in links if (state(lab, link) == "down") != (wanted == "down")]
    record(lab, links, wanted)
    await asyncio.gather(*(_enable(lab, end, wanted != "down") for link in changing for end in link.ends))


async def replay_faults(lab: Lab, router: str) -> None:
    """Tell an in-memory router that has just started which of its links have a carrier."""
    ends = [(link, end) for link in lab.links for end in link.ends if end.router == router]
    await asyncio.gather(*(_enable(lab, end, state(lab, link) != "down") for link, end in ends))


async def _enable(lab: Lab, end: LinkEnd, enabled: bool) -> None:
    import grpc
    from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

    from dsdn_core import rpc

    router = lab.router(end.router)
    if processes.running_pid(router.path("router")) is None:
        return
    path = gnmi_pb2.Path(elem=[{"name": name} for name in ("interfaces", "interface", "config", "enabled")])
    path.elem[1].key["name"] = end.interface
    request = gnmi_pb2.SetRequest(update=[{"path": path, "val": {"bool_val": enabled}}])
    async with rpc.open_channel(router.address("router")) as channel:
        try:
            await gnmi_pb2_grpc.gNMIStub(channel).Set(request, timeout=30)
        except grpc.aio.AioRpcError as error:
            raise OperationError(
                f"{router.name!r} refused to set {end.interface}: {rpc.describe(error)}"
            ) from None
