"""What the lab's commands print."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from dsdn_cli.terminal import BAD, GOOD, WARN, Cell, Styled, Table, print_json, print_table, say, warn
from dsdn_core.errors import OperationError
from dsdn_lab.lab import links, namespaces, processes, wires
from dsdn_lab.lab.state import Forwarder, Lab
from dsdn_ops import phrases

_WORST_FLOWS = 10


def choose_forwarder(asked: Forwarder | None) -> Forwarder:
    if asked == "memory":
        return "memory"
    if namespaces.can_create():
        return "ebpf"
    if asked == "ebpf":
        raise OperationError("the eBPF lab needs root, to make network namespaces; or use --forwarder memory")
    warn("no root privileges: using the in-memory forwarder on loopback, where traffic is simulated")
    return "memory"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A line on the terminal that says how far the lab has come, and then goes away."""
    if not sys.stderr.isatty():
        yield lambda step, done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda step, done, total: bar.update(task, description=step, completed=done, total=total)


def status_of(lab: Lab) -> dict[str, Any]:
    return {
        "name": lab.name,
        "forwarder": lab.forwarder,
        "frr": lab.frr,
        "directory": lab.directory,
        "routers": [
            {
                "name": router.name,
                "host_ipv4": router.host_ipv4,
                "host_ipv6": router.host_ipv6,
                "loopback_ipv4": router.loopback_ipv4,
                "loopback_ipv6": router.loopback_ipv6,
                "pids": processes.pids(router),
                "debug_address": router.debug_address,
                "router_address": router.address("router"),
                "directory": router.directory,
            }
            for router in lab.routers
        ],
        "links": [
            {
                "routers": [end.router for end in link.ends],
                "interfaces": [end.interface for end in link.ends],
                "state": links.state(lab, link),
                "delay_ms": [wires.leaving(lab, end).delay_ms for end in link.ends],
                "loss_percent": [wires.leaving(lab, end).loss_percent for end in link.ends],
            }
            for link in lab.links
        ],
    }


def show_status(lab: Lab, as_json: bool) -> None:
    status = status_of(lab)
    if as_json:
        print_json(status)
        return
    kind = (
        "eBPF forwarder, real packets"
        if lab.forwarder == "ebpf"
        else "in-memory forwarder, simulated traffic"
    )
    size = f"{phrases.count(len(lab.routers), 'router')}, {phrases.count(len(lab.links), 'link')}"
    rows: list[list[Cell]] = [
        [
            router["name"],
            router["host_ipv4"],
            router["host_ipv6"],
            *(pid or Styled("stopped", BAD) for pid in router["pids"].values()),
            router["directory"],
        ]
        for router in status["routers"]
    ]
    headings = [
        "router",
        "host IPv4",
        "host IPv6",
        "agent pid>",
        "solver pid>",
        "router pid>",
        "logs and configs",
    ]
    print_table(Table(headings, rows, f"{lab.name}: {size}, {kind}{', with FRR' if lab.frr else ''}"))
    for link in status["links"]:
        subject = f"The link {' – '.join(link['routers'])}"
        if link["state"] != "up":
            say(f"{subject} {'is down' if link['state'] == 'down' else 'drops packets'}.", WARN)
        if any(link["loss_percent"]):
            say(f"{subject} loses {_each_way(link, 'loss_percent', '%')}.", WARN)
        if any(link["delay_ms"]):
            say(f"{subject} has a delay of {_each_way(link, 'delay_ms', ' ms')}.")


def _each_way(link: dict[str, Any], key: str, unit: str) -> str:
    there, back = (f"{value:.4g}{unit}" for value in link[key])
    return f"{there} each way" if there == back else f"{there} from {link['routers'][0]} and {back} back"


def show_traffic(report: dict[str, Any]) -> None:
    if report["simulated"]:
        say("Simulated: packets were traced through the routers' tables, where no link is ever full.", WARN)
    played = f"{phrases.count(len(report['flows']), 'demand')} for {report['seconds']:g} s"
    scaled = f", scaled by {report['scale']:.3g}" if report["scale"] != 1 else ""
    print_table(
        Table(
            ["class", *_DELIVERY], [[c["class"], *_delivery(c)] for c in report["classes"]], played + scaled
        )
    )
    lossy = sorted((flow for flow in report["flows"] if flow["lost"]), key=lambda flow: flow["delivered"])
    if lossy:
        rows = [
            [flow["source"], flow["target"], flow["class"], *_delivery(flow)] for flow in lossy[:_WORST_FLOWS]
        ]
        say()
        print_table(Table(["source", "target", "class", *_DELIVERY], rows, "The demands that lost most"))
    say()
    if idle := sum(not flow["sent"] for flow in report["flows"]):
        say(f"{phrases.count(idle, 'demand')} sent no packet in the time, and so are not counted.", WARN)
    say(f"Delivered {report['delivered']:.2%} of {phrases.rate(report['offered_bps'])}.")


_DELIVERY = ("offered>", "packets>", "lost>", "delivered>")


def _delivery(row: dict[str, Any]) -> list[Cell]:
    share = Styled(f"{row['delivered']:.2%}", BAD if row["lost"] else GOOD)
    return [phrases.rate(row["offered_bps"]), f"{row['sent']:,}", f"{row['lost']:,}", share]
