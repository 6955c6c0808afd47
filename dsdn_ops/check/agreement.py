"""Whether the routers agree: on their adjacencies, on the view, and on the placement."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from dsdn_ops import health, phrases
from dsdn_ops import view as views
from dsdn_ops.check.model import STAGES, Finding, RouterState

Routers = Mapping[str, RouterState]

_UNHEALTHY = {"connecting": "is not coming up", "grace": "forwards, but the agent there is gone"}


def reference(routers: Routers, agreed_lately: Collection[str]) -> RouterState:
    """A router that holds the commonest view; of equally common ones, the likeliest to be right."""
    holders = Counter(state.status.view_digest for state in routers.values())

    def standing(state: RouterState) -> tuple[int, bool, int]:
        return holders[state.status.view_digest], state.status.router in agreed_lately, state.status.routers

    return max(routers.values(), key=standing)


def own_problems(routers: Iterable[health.Health]) -> Iterator[Finding]:
    for router in routers:
        for problem in health.problems(router):
            # gNMI is where an agent learns of its interfaces, which adjacencies are made of.
            yield Finding(
                problem.stage if problem.stage in STAGES else "adjacency", router.router, problem.text
            )


def adjacencies(routers: Routers) -> Iterator[Finding]:
    rows = {
        (name, row.interface): row for name, state in routers.items() for row in state.neighbors.neighbors
    }
    for (name, interface), row in rows.items():
        link = f"{interface} to {row.neighbor or 'an unknown neighbour'}"
        if row.fault:
            # It is among the router's own problems.
            continue
        if row.state in _UNHEALTHY:
            reason = f": {row.reason}" if row.reason and row.state != "grace" else ""
            yield Finding("adjacency", name, f"{link} {_UNHEALTHY[row.state]}{reason}")
        elif row.state == "up" and row.neighbor in routers:
            other = rows.get((row.neighbor, row.neighbor_interface))
            if other is None or other.neighbor != name:
                yield Finding("adjacency", name, f"{link} is up here, and unknown there")
            elif other.state == "down":
                yield Finding("adjacency", name, f"{link} is up here, and down there: {other.reason}")


def same_view(routers: Routers, agreed_lately: Collection[str]) -> Iterator[Finding]:
    """Demand never rests on a busy network, so for demand it is enough to have agreed a moment ago."""
    common = reference(routers, agreed_lately)
    for name, state in routers.items():
        if state.status.view_digest == common.status.view_digest:
            continue
        if difference := _view_difference(state.view, common.view):
            yield Finding("view", name, difference)
        elif name not in agreed_lately and not _only_one_obeys(state.view, common.view):
            text = f"its view has the same links as {common.view.router}'s, but other demand or settings"
            yield Finding("view", name, text)


def _only_one_obeys(one: views.View, other: views.View) -> bool:
    """A router of an earlier release leaves the policies out of its view, and the report notes that."""
    in_force = views.has_policies(one) or views.has_policies(other)
    return in_force and views.obeys_policies(one) != views.obeys_policies(other)


def same_placement(routers: Routers) -> Iterator[Finding]:
    for name, answers in shared_answers(routers).items():
        status = routers[name].status
        if wrong := next(((own, usual) for own, usual in answers if own != usual), None):
            yield Finding(
                "placement",
                name,
                f"from the same view it computed {wrong[0][:8]} (dsdn {status.version}) "
                f"where others computed {wrong[1][:8]}",
            )


def shared_answers(routers: Routers) -> dict[str, list[tuple[str, str]]]:
    """For each view that a router and some other have solved: its placement, and the commonest.

    That is the present view if possible. While demand moves, routers solve at different moments.
    """
    solved = {name: dict(state.status.recent_placements) for name, state in routers.items()}
    # By the solver's version, since only equal ones need agree, and then by view.
    ballots: dict[int, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for name, state in routers.items():
        votes = ballots[_solver_version(state)]
        if state.status.placement_digest:
            solved[name][state.status.view_digest] = state.status.placement_digest
        for view, placement in solved[name].items():
            votes[view][placement] += 1
    answers = {}
    for name, state in routers.items():
        votes = ballots[_solver_version(state)]
        shared = [view for view in sorted(solved[name]) if votes[view].total() > 1]
        chosen = [state.status.view_digest] if state.status.view_digest in shared else shared
        answers[name] = [(solved[name][view], votes[view].most_common(1)[0][0]) for view in chosen]
    return answers


def _solver_version(state: RouterState) -> int:
    return next((node.algorithm.version for node in state.view.nodes if node.name == state.view.router), 0)


def unfinished(routers: Routers) -> Iterator[Finding]:
    for name, state in routers.items():
        status = state.status
        if status.topology_settled or any(health.problems(status)):
            continue
        if not status.placement_digest:
            yield Finding("placement", name, "its solver has not answered for the present topology")
        else:
            pending = phrases.count(status.fib_pending, "operation")
            yield Finding("fib", name, f"it has not finished programming: {pending} pending")


def _view_difference(own: views.View, common: views.View) -> str | None:
    theirs = f"{common.router}'s"
    reached, expected = views.reachable_routers(own), views.reachable_routers(common)
    if common.router not in reached:
        return f"it is cut off from {phrases.some(sorted(expected - reached))}"
    if lacking := expected - reached:
        return f"its view lacks {phrases.some(sorted(lacking))}, which {theirs} has"
    if extra := reached - expected:
        return f"its view has {phrases.some(sorted(extra))}, which {theirs} lacks"
    if own.te_off != common.te_off:
        return f"TE is {'off' if own.te_off else 'on'} in its view, and not in {theirs}"
    if own.policies.label != common.policies.label and views.obeys_policies(own) == views.obeys_policies(
        common
    ):
        versions = own.policies.label or "none", common.policies.label or "none"
        return f"its policies are version {versions[0]}, and {theirs} {versions[1]}"
    if drained := views.drained_routers(own) ^ views.drained_routers(common):
        return f"its view and {theirs} differ on whether {min(drained)} is drained"
    here, there = views.links_by_end(own), views.links_by_end(common)
    for end in sorted(here.keys() | there.keys()):
        if (mine := _describe(here.get(end))) != (other := _describe(there.get(end))):
            return f"{end[0]}'s {end[1]} is {mine} in its view, and {other} in {theirs}"
    return None


def _describe(link: views.Link | None) -> str:
    if link is None:
        return "missing"
    return f"{views.link_state(link)} (metric {link.metric}, {phrases.rate(link.capacity_bps)})"
