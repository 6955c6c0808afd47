"""`dsdn solve`: the solver on a file."""

from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dsdn_cli import file_options as files
from dsdn_cli.options import Json, examples
from dsdn_cli.terminal import warn
from dsdn_core.errors import InputError, OperationError

if TYPE_CHECKING:
    from dsdn_topology.formats import ReadOptions
    from dsdn_topology.what_if import Failure, Solve
    from te_solver import ClassPolicy, Options, Placement, Problem

app = typer.Typer()


class AlgorithmName(StrEnum):
    WATERFILL = "waterfill"
    LP = "lp"
    SHORTEST = "shortest"


class Objective(StrEnum):
    COST = "cost"
    UTILISATION = "utilisation"


class _Input(NamedTuple):
    title: str
    problem: "Problem"
    options: "Options"
    positions: dict[str, tuple[float, float]]
    # What the router's own solver answered, for as long as the problem is still a snapshot's.
    digest: str = ""
    notes: tuple[str, ...] = ()
    # The ids that the file gave its routers.
    ids: Mapping[str, int] | None = None


def _what_if(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="What if", **settings)


def _for_lp(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="For --algorithm lp", **settings)


@app.command(
    epilog=examples(
        "dsdn solve geant2012 --scale 2",
        "dsdn solve links.csv --demands traffic.csv --html placement.html",
        "dsdn solve abilene --scale 2 --compare",
        "dsdn solve abilene --fail-link Denver Seattle --growth",
        "dsdn solve abilene --policies policies.yaml",
        "dsdn solve snapshot.zip",
    )
)
@files.with_file_options
def solve(
    reading: "ReadOptions",
    topology: files.Topology,
    demands: files.DemandFile = None,
    scale: files.Scale = 1,
    utilisation: files.Utilisation = None,
    seed: files.Seed = 1,
    policies: files.PolicyFile = None,
    algorithm: Annotated[
        AlgorithmName | None, typer.Option(case_sensitive=False, show_default="waterfill")
    ] = None,
    threads: Annotated[int, typer.Option(min=0, max=1024, metavar="N", help="0 is every core.")] = 0,
    headroom: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=0.999,
            callback=files.finite,
            metavar="FRACTION",
            help="Keep this much of each link free, unless demand would go unplaced.",
        ),
    ] = None,
    max_hops: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="The longest path.", show_default="any")
    ] = None,
    router: Annotated[
        str | None, typer.Option("--router", metavar="ROUTER", help="In a snapshot, whose problem to solve.")
    ] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Put the algorithms side by side.")] = False,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the placement on a map.")] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each link's load as a table.")
    ] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Leave the links and flows out.")] = False,
    as_json: Json = False,
    # Typer has no type for a list of pairs, but passes Click's on.
    fail_link: Annotated[
        list[str] | None,
        _what_if("Fail every link between two routers. May repeat.", metavar="A B", click_type=(str, str)),
    ] = None,
    fail_router: Annotated[list[str] | None, _what_if("Fail a router. May repeat.", metavar="ROUTER")] = None,
    growth: Annotated[
        bool,
        _what_if("Find how far demand can grow, as it is and under the worst single failure.", "--growth"),
    ] = False,
    solver: files.SolverAddress = None,
    objective: Annotated[
        Objective | None,
        _for_lp("What to minimise, after fairness.", case_sensitive=False, show_default="cost"),
    ] = None,
    chain: Annotated[
        list[str] | None,
        _for_lp(
            "Steps from fairness, cost, utilisation and diverse. May repeat.", metavar="[CLASS=]STEP,STEP"
        ),
    ] = None,
    committed: Annotated[
        list[str] | None,
        _for_lp("The share of each link kept for a class. May repeat.", metavar="CLASS=FRACTION"),
    ] = None,
    max_backup_stretch: Annotated[
        float | None,
        _for_lp(
            "The most that a backup may cost over its primary.",
            min=1,
            max=1000,
            callback=files.finite,
            metavar="X",
        ),
    ] = None,
) -> None:
    """Place the demands of a network, or of a `dsdn snapshot`, as every router would."""
    for output in html, csv:
        files.check_writable(output, topology, *(demands or ()), reading.positions, policies)
    for flag, value in {"--html": html, "--csv": csv, "--growth": growth, "--solver": solver}.items():
        if compare and value:
            raise InputError(f"{flag} is for one placement, so it does not go with --compare")
    from dsdn_ops.snapshot import is_snapshot

    if is_snapshot(Path(topology)):
        if demands or utilisation:
            raise InputError(f"{topology}: a snapshot has its own demands; only --scale changes them")
        if policies:
            raise InputError(f"{topology}: a snapshot has no tags or delays, so --policies cannot apply")
        if reading != type(reading)():
            raise InputError(
                f"{topology}: a snapshot leaves nothing open, so no flag for reading files can apply"
            )
        given = _scaled(_read_snapshot(Path(topology), router), scale)
    elif router:
        raise InputError(f"--router picks a router of a snapshot, and {topology} is not one")
    else:
        given = _read_files(topology, demands, reading, scale, utilisation, seed, policies)
    of_classes = _class_policies(given.problem.classes, chain or [], committed or [], max_backup_stretch)
    given = _with_algorithm(
        _with_max_hops(given, max_hops),
        name=algorithm and algorithm.value,
        headroom_ppm=None if headroom is None else round(headroom * 1e6),
        objective=objective and objective.value,
        class_policies=of_classes,
    )
    if failures := _failures(given, fail_link or [], fail_router or []):
        from dsdn_topology.what_if import after

        given = given._replace(problem=after(given.problem, failures), digest="")
    if compare:
        from dsdn_cli.compare import show_comparison

        show_comparison(given.problem, given.options, threads=threads, as_json=as_json)
        return
    if given.options.algorithm.name != "lp" and not solver and (objective or of_classes):
        warn("--objective, --chain, --committed and --max-backup-stretch act only with --algorithm lp")

    from dsdn_cli.solution import Solution
    from dsdn_topology import what_if

    place = _placer(given.options, solver, threads)
    placement = place(given.problem)
    for warning in placement.warnings:
        warn(warning)
    limits = what_if.growth(given.problem, place, threads) if growth else None
    solution = Solution(given.problem, placement, failures, given.notes, limits)
    if html:
        from dsdn_cli.web.page import solution_page

        files.write_text(html, solution_page(solution.as_dict(), given.positions, given.title))
    if csv:
        files.write_text(csv, solution.links_csv())
    if as_json:
        solution.print_json(summary)
    else:
        solution.print_summary(given.title, given.digest, summary)
    if given.digest and given.digest != placement.digest:
        _explain_digest(given, placement.digest, placement.version)


def _explain_digest(given: _Input, digest: str, version: int) -> None:
    """Only another version may answer a snapshot's problem otherwise."""
    theirs = given.options.algorithm
    difference = f"the digest is {digest}, but the router had {given.digest}"
    if theirs.version in (0, version):
        raise OperationError(f"{difference}; did it run another version of the solver?")
    typer.echo(
        f"note: {difference}: it ran version {theirs.version} of {theirs.name}, "
        f"and this is version {version}, which may choose other paths",
        err=True,
    )


def _placer(options: "Options", address: str | None, threads: int) -> "Solve":
    def place(problem: "Problem") -> "Placement":
        if address:
            from dsdn_ops.remote_solver import solve_at

            return solve_at(address, problem, options)
        import te_solver

        return te_solver.solve(problem, options, threads=threads)

    return place


def _failures(given: _Input, links: list[Any], routers: list[str]) -> "list[Failure]":
    if not (links or routers):
        return []
    from dsdn_topology.formats.values import Names
    from dsdn_topology.what_if import link_failure, router_failure

    problem, names = given.problem, Names("router", given.problem.routers.names, ids=given.ids)
    with files.blaming("--fail-link"):
        failures = [link_failure(problem, names[a], names[b]) for a, b in links]
    with files.blaming("--fail-router"):
        return failures + [router_failure(problem, names[name]) for name in routers]


def _read_files(
    topology: str,
    demands: list[Path] | None,
    reading: "ReadOptions",
    scale: float,
    utilisation: float | None,
    seed: int,
    policies: Path | None,
) -> _Input:
    rules = files.load_rules(policies)
    network = files.load_network(topology, demands, reading, scale=scale, utilisation=utilisation, seed=seed)

    from dsdn_topology.solving import problem_of
    from te_solver import Options

    positions = {
        each.name: (each.latitude, each.longitude)
        for each in network.routers
        if each.latitude is not None and each.longitude is not None
    }
    return _Input(
        network.name,
        problem_of(network, rules=rules),
        Options(),
        positions,
        notes=network.notes,
        ids=network.ids,
    )


def _read_snapshot(path: Path, router: str | None) -> _Input:
    from dsdn_ops.snapshot import read_snapshot
    from te_solver.wire import from_request

    snapshot = read_snapshot(path, router)
    with files.blaming(str(path)):
        problem, options = from_request(snapshot.problem)
    positions = {
        node.name: (node.latitude, node.longitude)
        for view in snapshot.topology.views
        for node in view.nodes
        if node.HasField("latitude") and node.HasField("longitude")
    }
    whole = replace(options, headend=None, bypass=None)
    return _Input(
        f"The view of {snapshot.status.router}", problem, whole, positions, snapshot.placement_digest
    )


def _scaled(given: _Input, scale: float) -> _Input:
    if scale == 1:
        return given
    from dsdn_topology.what_if import scaled

    return given._replace(problem=scaled(given.problem, scale), digest="")


def _with_max_hops(given: _Input, max_hops: int | None) -> _Input:
    if max_hops is None:
        return given
    routers = replace(given.problem.routers, max_hops=given.problem.routers.max_hops * 0 + max_hops)
    return given._replace(problem=replace(given.problem, routers=routers), digest="")


def _with_algorithm(given: _Input, **flags: Any) -> _Input:
    """Flags that were not given leave a snapshot's own settings."""
    options, changes = given.options, {key: value for key, value in flags.items() if value is not None}
    if not changes:
        return given
    if "name" in changes:
        options, changes = replace(options, exceptions=()), changes | {"version": 0}
    return given._replace(
        options=replace(options, algorithm=replace(options.algorithm, **changes)), digest=""
    )


def _class_policies(
    classes: tuple[str, ...], chains: list[str], committed: list[str], stretch: float | None
) -> "tuple[ClassPolicy, ...] | None":
    from dsdn_topology.formats.values import Names, Numbers
    from te_solver import ClassPolicy

    if not (chains or committed or stretch):
        return None
    names = Names("class", classes)
    policies = [ClassPolicy(max_backup_stretch_percent=round(100 * (stretch or 0))) for _ in classes]
    with files.blaming("--chain"):
        # A chain for one class overrules one for all, whatever their order.
        for name, _, steps in sorted((chain.rpartition("=") for chain in chains), key=lambda parts: parts[1]):
            for index in [names[name]] if name else range(len(classes)):
                policies[index] = replace(
                    policies[index], chain=tuple(steps.lower().replace(",", " ").split())
                )
    with files.blaming("--committed"):
        for name, _, share in (each.rpartition("=") for each in committed):
            ppm = round(Numbers().number(share, "the share", 0, 1) * 1e6)
            policies[names[name]] = replace(policies[names[name]], committed_ppm=ppm)
    return tuple(policies)
