"""A placement as `dsdn solve` shows it: a summary for people, and JSON for scripts."""

import json
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dsdn_cli.growth import growth_json, print_growth
from dsdn_cli.policy_results import PolicyResults
from dsdn_cli.spreadsheet import as_csv
from dsdn_cli.terminal import BAD, GOOD, WARN, Cell, Styled, Table, print_table, say
from dsdn_core.flow_columns import paths_by_flow
from dsdn_core.ids import SITE_PREFIX
from dsdn_ops import phrases
from dsdn_topology import what_if
from te_solver import Flows, Placement, Problem

_SHOWN = 5
_ROWS_A_WRITE = 4096


def share(fraction: float) -> str:
    """Never rounds up to the whole."""
    return "100%" if fraction >= 1 else f"{min(fraction, 0.999):.1%}"


class Solution:
    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        failures: Sequence[what_if.Failure] = (),
        notes: Sequence[str] = (),
        growth: what_if.GrowthReport | None = None,
    ) -> None:
        self._failures, self._notes, self._growth = failures, notes, growth
        self._problem = problem
        self._placement = placement
        self._names = [*problem.routers.names, *(SITE_PREFIX + site.name for site in problem.sites)]
        self._utilisation = placement.loads_bps / np.maximum(problem.links.capacity_bps, 1)
        self._offered = what_if.offered_utilisation(problem, placement)
        self._is_own = what_if.is_own(problem, failures, placement.unreachable)
        self._policies = None
        if problem.policies and placement.verdicts:
            rules = problem.policies.rules
            self._policies = PolicyResults(rules, placement.verdicts, self._names, problem.classes)

    @cached_property
    def summary(self) -> dict[str, float]:
        flows, lost = self._placement.flows, self._placement.unreachable
        demand = sum(flows.demand_bps.tolist()) + sum(lost.demand_bps.tolist())
        allocated = sum(flows.allocated_bps.tolist())
        summary = {
            "carried": allocated / demand if demand else 1.0,
            "max_utilisation": float(self._utilisation.max(initial=0)),
            "demand_bps": demand,
            "allocated_bps": allocated,
            "max_offered_utilisation": float(self._offered.max(initial=0)),
        }
        if any(failure.routers for failure in self._failures):
            summary["own_traffic_bps"] = sum(lost.demand_bps[self._is_own].tolist())
        if self._problem.risk_groups or not flows.weights.all():
            from dsdn_ops.compare import protected_share

            summary["protected"] = protected_share(self._problem, self._placement)
        return summary

    def print_json(self, summary_only: bool = False) -> None:
        sys.stdout.writelines(self._json_pieces(summary_only))
        sys.stdout.flush()

    def as_dict(self) -> Any:
        return json.loads("".join(self._json_pieces()))

    def links_csv(self) -> str:
        columns = "source", "target", "capacity_bps", "metric", "load_bps", "offered_bps"
        return as_csv(self._links(), columns + ("failed",) * bool(self._failures))

    def _json_pieces(self, summary_only: bool = False) -> Iterator[str]:
        """A line for each link and flow, written as text: a dict for each takes several times as long."""
        placement = self._placement
        head: dict[str, object] = {
            "algorithm": placement.algorithm,
            "version": placement.version,
            "solve_seconds": placement.solve_seconds,
            "digest": placement.digest,
            "summary": self.summary,
            "warnings": placement.warnings,
            "assumed": self._notes,
            "failed": [failure.name for failure in self._failures],
            "routers": self._problem.routers.names,
        }
        if self._policies:
            head["policies"] = self._policies.as_json()
        if self._growth:
            head["growth"] = growth_json(self._growth)
        yield "{" + ",\n ".join(f'"{key}": {json.dumps(value)}' for key, value in head.items())
        tables = {
            "links": map(json.dumps, self._links()),
            "flows": self._flow_rows(placement.flows),
            "unreachable": self._flow_rows(placement.unreachable),
        }
        for key, rows in () if summary_only else tables.items():
            yield f',\n "{key}": ['
            before = "\n  "
            while some := list(islice(rows, _ROWS_A_WRITE)):
                yield before + ",\n  ".join(some)
                before = ",\n  "
            yield "]"
        yield "}\n"

    def _links(self) -> Iterator[dict[str, object]]:
        links = self._problem.links
        offered = np.rint(self._offered * np.maximum(links.capacity_bps, 1)).astype(np.int64)
        failed = what_if.failed_links(self._problem, self._failures)
        columns = (
            links.sources,
            links.targets,
            failed,
            links.capacity_bps,
            links.metrics,
            self._placement.loads_bps,
            offered,
        )
        keys = "source", "target", "capacity_bps", "metric", "load_bps", "offered_bps"
        for source, target, has_failed, *numbers in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            row = dict(zip(keys, (self._names[source], self._names[target], *numbers), strict=True))
            yield row | {"failed": True} if has_failed else row

    def _flow_rows(self, flows: Flows) -> Iterator[str]:
        names = [json.dumps(name) for name in self._names]
        classes = [json.dumps(name) for name in self._problem.classes]
        numbers = np.array([str(link) for link in range(len(self._problem.links))], dtype=object)
        path_columns = flows.path_counts, flows.weights, flows.hop_counts, numbers[flows.links]
        paths_of_flows = paths_by_flow(*(column.tolist() for column in path_columns))
        columns = flows.sources, flows.targets, flows.classes, flows.demand_bps, flows.allocated_bps
        rows = zip(*(column.tolist() for column in columns), paths_of_flows, strict=True)
        for source, target, kind, demand, allocated, paths in rows:
            own: list[str] = []
            idle: list[str] = []
            for links, weight in paths:
                (own if weight else idle).append(f'{{"links": [{", ".join(links)}], "weight": {weight}}}')
            extras = f', "backups": [{", ".join(idle)}]' if idle else ""
            if self._policies and (outcome := self._policies.of_flow.get((source, target, kind))):
                extras += f', "policy": {json.dumps(outcome)}'
            yield (
                f'{{"source": {names[source]}, "target": {names[target]}, "class": {classes[kind]}, '
                f'"demand_bps": {demand}, "allocated_bps": {allocated}, '
                f'"paths": [{", ".join(own)}]{extras}}}'
            )

    def print_summary(self, title: str, router_digest: str, summary_only: bool = False) -> None:
        problem, placement, summary = self._problem, self._placement, self.summary
        counts = (
            phrases.count(len(problem.routers), "router"),
            phrases.count(len(problem.links), "directed link"),
            phrases.count(len(placement.flows) + len(placement.unreachable), "flow"),
        )
        say(f"{title}: {', '.join(counts)}")
        if self._failures:
            say(f"failed: {', '.join(failure.name for failure in self._failures)}", WARN)
        say(
            f"{placement.algorithm} carries {share(summary['carried'])} "
            f"of {phrases.rate(summary['demand_bps'])}; "
            f"the busiest link is {summary['max_utilisation']:.1%} full",
            GOOD if summary["carried"] >= 1 else WARN,
        )
        if (offered := summary["max_offered_utilisation"]) > 1.0005:
            say(f"with all demand on these paths, the busiest link is offered {offered:.1%}", WARN)
        if own := summary.get("own_traffic_bps"):
            rest = summary["demand_bps"] - own
            carried = share(summary["allocated_bps"] / rest if rest else 1)
            say(f"{phrases.rate(own)} starts or ends at a dead router; {carried} of the rest is carried")
        if "protected" in summary:
            say(f"{share(summary['protected'])} of the traffic is protected against any one risk group")
        same = ", as the router had" if router_digest == placement.digest else ""
        say(f"solved in {placement.solve_seconds * 1000:,.1f} ms; digest {placement.digest}{same}")
        makers = [self._class_table, self._link_table, self._shortfall_table, self._unreachable_table]
        if self._policies:
            makers += [self._policies.policy_table, self._policies.unmet_table]
        for make in () if summary_only else makers:
            if (table := make()).rows:
                say()
                print_table(table)
        if self._growth:
            print_growth(self._growth, placement.algorithm)

    def _class_table(self) -> Table:
        flows, lost = self._placement.flows, self._placement.unreachable
        in_use = np.bincount(
            np.repeat(np.arange(len(flows)), flows.path_counts), flows.weights > 0, len(flows)
        )
        rows: list[list[Cell]] = []
        for index, name in enumerate(self._problem.classes):
            placed, unplaced = flows.classes == index, lost.classes == index
            if demand := sum(flows.demand_bps[placed].tolist()) + sum(lost.demand_bps[unplaced].tolist()):
                carried = sum(flows.allocated_bps[placed].tolist()) / demand
                count, split = int(placed.sum() + unplaced.sum()), int((in_use[placed] > 1).sum())
                rows.append([name, f"{count:,}", f"{split:,}", phrases.rate(demand), _carried(carried)])
        return Table(["class", "flows>", "multipath>", "demand>", "carried>"], rows)

    def _link_table(self) -> Table:
        links, loads = self._problem.links, self._placement.loads_bps
        rows = [
            [
                phrases.route([self._names[links.sources[link]], self._names[links.targets[link]]]),
                phrases.rate(loads[link]),
                phrases.rate(links.capacity_bps[link]),
                f"{self._utilisation[link]:.1%}",
                Styled(f"{self._offered[link]:.1%}", BAD) if self._offered[link] > 1.0005 else "",
            ]
            for link in np.argsort(-self._offered, kind="stable")[:_SHOWN]
            if loads[link]
        ]
        return Table(["link", "load>", "capacity>", "full>", "offered>"], rows, "Busiest links")

    def _shortfall_table(self) -> Table:
        flows = self._placement.flows
        missing = flows.demand_bps - flows.allocated_bps
        rows: list[list[Cell]] = [
            [*self._flow_cells(flows, row), _carried(flows.allocated_bps[row] / flows.demand_bps[row])]
            for row in np.argsort(-missing, kind="stable")[:_SHOWN]
            if missing[row] > 0
        ]
        title = f"Largest shortfalls, of {phrases.count(int((missing > 0).sum()), 'flow')} that do not fit"
        return Table(["flow", "class", "demand>", "carried>"], rows, title)

    def _unreachable_table(self) -> Table:
        lost = self._placement.unreachable
        cut_off = [row for row in np.argsort(-lost.demand_bps, kind="stable") if not self._is_own[row]]
        rows = [self._flow_cells(lost, row) for row in cut_off[:_SHOWN]]
        return Table(["flow", "class", "demand>"], rows, f"No path for {phrases.count(len(cut_off), 'flow')}")

    def _flow_cells(self, flows: Flows, row: int) -> list[str]:
        ends = self._names[flows.sources[row]], self._names[flows.targets[row]]
        return [
            phrases.route(ends),
            self._problem.classes[flows.classes[row]],
            phrases.rate(flows.demand_bps[row]),
        ]


def _carried(fraction: float) -> Styled:
    return Styled(share(fraction), None if fraction >= 1 else BAD)
