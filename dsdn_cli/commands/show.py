"""`dsdn show`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.options import Json, Router, TrafficClass, Watch, examples, router_option, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()
show = typer.Typer(
    name="show",
    help="Show what the routers know.",
    no_args_is_help=True,
    epilog=examples("dsdn show status", "dsdn show paths --router Denver", "dsdn show events --watch"),
)
app.add_typer(show)

To = Annotated[str | None, router_option("--to", "Only to this router, or to site:NAME.")]
Neighbor = Annotated[str | None, router_option("--neighbor", "Only links to this router.")]

EVENTS_ON_A_SCREEN = 50


@show.command(epilog=examples("dsdn show status", "dsdn show status --target unix:/run/dsdn/agent.sock"))
@with_agents
async def status(agents: "Agents", router: Router = None, json: Json = False, watch: Watch = False) -> None:
    """Whether each agent has converged, its digests, and what is wrong. One agent tells of all routers."""
    from dsdn_cli.show import display
    from dsdn_cli.show.status import status as tabulate
    from dsdn_ops.health import WHOLE_NETWORK

    listing = display.Listing("Status", tabulate, request=None if router else WHOLE_NETWORK)
    await display.show(await agents.only(router), listing, json, watch)


@show.command(epilog=examples("dsdn show neighbors --down", "dsdn show neighbors --router Denver --watch"))
@with_agents
async def neighbors(
    agents: "Agents",
    router: Router = None,
    neighbor: Neighbor = None,
    down: Annotated[bool, typer.Option("--down", help="Only those that are not up.")] = False,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Adjacencies, with their state and the reason for it."""
    await agents.require_known(neighbor)
    await _show(agents, router, "neighbors", json, watch, neighbor=neighbor, down=down)


@show.command(epilog=examples("dsdn show topology --down", "dsdn show topology --at Denver --watch"))
@with_agents
async def topology(
    agents: "Agents",
    router: Router = None,
    at: Annotated[str | None, router_option("--at", "Only this router and its links.")] = None,
    down: Annotated[bool, typer.Option("--down", help="Only what is down, drained or lossy.")] = False,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Routers and links, with their load. Routers that agree are shown once."""
    await agents.require_known(at)
    await _show(agents, router, "topology", json, watch, at=at, down=down)


@show.command(epilog=examples("dsdn show demands --to Chicago", "dsdn show demands --class realtime --json"))
@with_agents
async def demands(
    agents: "Agents",
    router: Router = None,
    to: To = None,
    traffic_class: TrafficClass = None,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """The demand that each router advertises, measured or configured."""
    await agents.require_known(to)
    await _show(agents, router, "demands", json, watch, to=to, traffic_class=traffic_class)


@show.command(
    epilog=examples("dsdn show paths --router Seattle --to Atlanta --backups", "dsdn show paths --via Denver")
)
@with_agents
async def paths(
    agents: "Agents",
    router: Router = None,
    to: To = None,
    via: Annotated[str | None, router_option("--via", "Only routes with a path through this router.")] = None,
    traffic_class: TrafficClass = None,
    backups: Annotated[bool, typer.Option("--backups", help="List backup paths too.")] = False,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """The source routes of each headend, with their shares and labels."""
    from dsdn_cli.show import display, filters, tables

    await agents.require_known(to)
    await agents.require_known(via)
    narrow = partial(filters.paths, to=to, via=via, traffic_class=traffic_class)
    listing = display.Listing("Paths", partial(tables.paths, backups=backups), narrow)
    await display.show(await agents.only(router), listing, json, watch)


@show.command(epilog=examples("dsdn show bypasses --unprotected", "dsdn show bypasses --router Denver"))
@with_agents
async def bypasses(
    agents: "Agents",
    router: Router = None,
    neighbor: Neighbor = None,
    unprotected: Annotated[bool, typer.Option("--unprotected", help="Only links with no bypass.")] = False,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Where each link's traffic goes when it fails, or why it has nowhere to go."""
    await agents.require_known(neighbor)
    await _show(agents, router, "bypasses", json, watch, neighbor=neighbor, unprotected=unprotected)


@show.command(
    epilog=examples("dsdn show fib --router Denver --prefix 10.0.3.2", "dsdn show fib --label 50123")
)
@with_agents
async def fib(
    agents: "Agents",
    router: Router = None,
    label: Annotated[int | None, typer.Option(help="Only this label's entry.")] = None,
    prefix: Annotated[
        str | None, typer.Option(help="Only prefixes that overlap this one, or hold this address.")
    ] = None,
    traffic_class: TrafficClass = None,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Label and prefix entries, as read back from each router over gRIBI."""
    from dsdn_cli.show.filters import parse_prefix

    network = parse_prefix(prefix)
    await _show(agents, router, "fib", json, watch, label=label, prefix=network, traffic_class=traffic_class)


@show.command(epilog=examples("dsdn show policies", "dsdn show policies --policy voice --router Denver"))
@with_agents
async def policies(
    agents: "Agents",
    router: Router = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Only this policy.")] = None,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """The versions of the policies, and which flows meet theirs. Each agent tells of its own flows."""
    from dsdn_cli.show import display, filters
    from dsdn_cli.show.policies import policies as tabulate

    listing = display.Listing("Policies", tabulate, partial(filters.policies, policy=policy))
    await display.show(await agents.only(router), listing, json, watch)


@show.command(epilog=examples("dsdn show events --kind adjacency", "dsdn show events --router Denver -w"))
@with_agents
async def events(
    agents: "Agents",
    router: Router = None,
    kind: Annotated[
        str | None,
        typer.Option(
            help="Only topology, demand, prefixes, adjacency, probe, problem, warning, recovery, "
            "command or config."
        ),
    ] = None,
    last: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"Only the last N changes. A table has {EVENTS_ON_A_SCREEN} by default."
        ),
    ] = None,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """What changed, and the time that it took to propagate, to compute and to program.

    Without --router, a change has one row, with the slowest router's time for each stage.
    """
    last = last or (None if json or watch else EVENTS_ON_A_SCREEN)
    await _show(agents, router, "events", json, watch, kind=kind, last=last)


async def _show(
    agents: "Agents", router: str | None, subject: str, json: bool, watch: bool, **wanted: Any
) -> None:
    """`tables` and `filters` each have a function that is named after the subject."""
    from dsdn_cli.show import display, filters, tables

    narrow = partial(getattr(filters, subject), **wanted)
    listing = display.Listing(subject.capitalize(), getattr(tables, subject), narrow, subject == "events")
    await display.show(await agents.only(router), listing, json, watch)
