"""The demo's story, told on a lab of its own."""

import asyncio
import itertools
import os
import re
import shutil
import sys
import time
from pathlib import Path

from dsdn_cli import lab_view, terminal_map
from dsdn_cli.terminal import BAD, DIM, GOOD, Cell, Table, print_lines, styled, table_lines, warn
from dsdn_core.errors import OperationError
from dsdn_core.proto.debug_pb2 import LabelledPath
from dsdn_lab.lab import links, startup, teardown, traffic
from dsdn_lab.lab.agents import Agents, programmed_at
from dsdn_lab.lab.plan import LabOptions
from dsdn_lab.lab.state import Forwarder, Lab
from dsdn_ops import phrases
from dsdn_topology.formats import read_network
from dsdn_topology.network import Network

SOURCE, TARGET = "Seattle", "New York"
_PROBE = traffic.Stream(SOURCE, TARGET)
# How the router and the lab begin to say that this kernel will not do.
_KERNEL_FAULT = re.compile(r"(cannot load the eBPF forwarder|this kernel cannot build the lab's links).*")


async def run(asked: Forwarder | None) -> None:
    forwarder = lab_view.choose_forwarder(asked)
    network = read_network("abilene")
    print_lines([styled("dSDN", bold=True) + ": every router is its own SDN controller"])
    _heading(1, f"Start the Abilene backbone: {len(network.routers)} routers, {len(network.circuits)} links")
    started = time.monotonic()
    try:
        lab = await _start(network, forwarder)
    except OperationError as error:
        if not (fault := _KERNEL_FAULT.search(str(error))):
            raise
        if asked == "ebpf":
            raise OperationError(f"{fault[0]}\n`dsdn demo --forwarder memory` runs on any kernel") from None
        warn(fault[0])
        warn("using the in-memory forwarder on loopback, where traffic is simulated")
        started = time.monotonic()
        lab = await _start(network, "memory")
    try:
        _tell_of_start(lab, time.monotonic() - started)
        async with Agents(lab) as agents:
            path = await _show_path(network, agents)
            await _send_traffic(lab)
            await _cut(network, agents, path)
    finally:
        teardown.down(lab)
    _heading(5, "Clean up")
    _tell(_good("Nothing of the lab is left."))
    _suggest_more()


async def _start(network: Network, forwarder: Forwarder) -> Lab:
    with lab_view.progress() as progress:
        return await startup.up(network, LabOptions(f"demo-{os.getpid()}", forwarder), progress)


def _suggest_more() -> None:
    # After `make demo`, the command is in .venv and not on the PATH.
    is_off_path = Path(sys.argv[0]).name == "dsdn" and not shutil.which("dsdn")
    command = sys.argv[0] if is_off_path else "dsdn"
    suggestions = {
        "lab up abilene": "this network, left running",
        "show paths": "and: trace, check, web, lab link, lab down",
        "simulate YOUR-FILE": "every failure of your own network",
    }
    print_lines(["", "Now try:"])
    _tell(*(f"{command} {words:<20} {styled(gain, DIM)}" for words, gain in suggestions.items()))


def _tell_of_start(lab: Lab, seconds: float) -> None:
    plane = (
        "MPLS in eBPF, real packets" if lab.forwarder == "ebpf" else "in-memory forwarder, simulated traffic"
    )
    _tell(
        f"{3 * len(lab.routers)} processes: an agent, a solver and a router at each site ({plane}).",
        _good(f"Converged in {seconds:.1f} s. All routers agree, with no central controller."),
    )


async def _show_path(network: Network, agents: Agents) -> LabelledPath:
    _heading(2, f"{SOURCE} picks its own path to {TARGET}")
    path = await _main_path(agents)
    _tell(
        *_map(network, path), "", _path_line("Path", path), f"Labels  {phrases.label_stack(path.labels)}", ""
    )
    rows: list[list[Cell]] = [[SOURCE, f"pushes {phrases.count(len(path.labels), 'label')}", path.routers[1]]]
    hops = itertools.pairwise(path.routers[1:])
    rows += [
        [router, f"pops {label}", onward] for (router, onward), label in zip(hops, path.labels, strict=True)
    ]
    _tell(*table_lines(Table(["router", "does", "and sends to"], rows)))
    return path


async def _send_traffic(lab: Lab) -> None:
    _heading(3, f"Send traffic from {SOURCE}'s host to {TARGET}'s")
    [outcome] = await traffic.play(lab, [_PROBE], seconds=1)
    if not outcome.delivered():
        raise OperationError(f"no packet from {SOURCE} reached {TARGET}")
    _tell(_loss_line(lab, outcome))


async def _cut(network: Network, agents: Agents, path: LabelledPath) -> None:
    lab, middle = agents.lab, len(path.routers) // 2
    cut = path.routers[middle - 1], path.routers[middle]
    _heading(4, f"Cut the link {cut[0]} – {cut[1]} while traffic flows")
    rows = [row for row in (await agents.call(cut[0], "ListBypasses")).bypasses if row.neighbor == cut[1]]
    beyond = path.routers[middle + 1 : middle + 2]
    detours = [each.path for row in rows for each in row.node_bypasses if each.target in beyond]
    detours = [each for each in detours if each.routers] or [each for row in rows for each in row.paths]
    async with traffic.playing(lab, [_PROBE]) as probe:
        await asyncio.sleep(0.3)
        cut_at = time.time()
        await links.set_state(lab, lab.links_between(*cut), "down")
        await asyncio.sleep(0.7)
        await agents.converged()
    events, new_path = await agents.topology_events(cut_at), await _main_path(agents)
    _tell(*_map(network, new_path, cut), "")
    if detours:
        _tell(f"Bypass    {phrases.route(detours[0].routers)}  {styled('(installed ahead)', DIM)}")
    _tell(_path_line("New path", new_path), f"Labels    {phrases.label_stack(new_path.labels)}", "")
    routers = len({event.router for event in events})
    elapsed_ms = (max(map(programmed_at, events), default=cut_at) - cut_at) * 1000
    _tell(_good(f"{routers} routers solved again and reprogrammed within {elapsed_ms:.0f} ms."))
    _tell(_loss_line(lab, probe.outcomes[0]))


async def _main_path(agents: Agents) -> LabelledPath:
    if not (paths := (await agents.route(SOURCE, TARGET)).paths):
        raise OperationError(f"{SOURCE} has no path to {TARGET}")
    return max(paths, key=lambda path: path.weight)


def _map(network: Network, path: LabelledPath, cut: tuple[str, str] | None = None) -> list[str]:
    positions = {router.name: (router.latitude or 0, router.longitude or 0) for router in network.routers}
    cables = [network.links[circuit[0]] for circuit in network.circuits]
    pairs = [(network.names[link.source], network.names[link.target]) for link in cables]
    return terminal_map.draw(positions, pairs, path.routers, cut)


def _path_line(title: str, path: LabelledPath) -> str:
    return f"{title:<6}  {styled(phrases.route(path.routers), GOOD)}"


def _loss_line(lab: Lab, outcome: traffic.Outcome) -> str:
    sent, lost = outcome.sent(), outcome.lost()
    if lab.forwarder == "ebpf":
        text = f"{sent:,} real packets sent, one a millisecond: {lost:,} lost."
    else:
        text = f"{sent:,} simulated packets traced through the routers' tables: {lost:,} lost."
    return f"{styled('!', BAD)} {text}" if lost > sent / 100 else _good(text)


def _good(text: str) -> str:
    return f"{styled('✓', GOOD)} {text}"


def _heading(number: int, text: str) -> None:
    print_lines(["", f"{styled(f'{number}/5', 'cyan', bold=True)} {styled(text, bold=True)}"])


def _tell(*lines: str) -> None:
    print_lines(f"    {line}".rstrip() for line in lines)
