"""All outcomes as one document: what `dsdn simulate --json` prints, and what the tables and plots draw."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dsdn_sim.simulator.rivals import Timing
from dsdn_sim.simulator.run import SYSTEMS, Outcome, Simulator
from te_solver.problem import BYPASS_STRATEGIES

VERSION = 1
RANKED = 10
MODELLED = (
    "Every time, loss and bad second here is modelled, from the stated delays. "
    "The paths and bypasses are those that the product's own code computes."
)


def build_report(simulator: Simulator, outcomes: Sequence[Outcome], delays_from: str) -> dict[str, Any]:
    network, config, setup = simulator.setup.network, simulator.fleet.config, simulator.setup
    ranking = sorted(range(len(outcomes)), key=lambda index: _harm(outcomes[index]), reverse=True)[:RANKED]
    # Timelines would be most of the document, so only the events worth a closer look keep theirs.
    drawn = {
        *ranking,
        max(range(len(outcomes)), key=lambda index: _excess(outcomes[index], "central"), default=0),
    }
    systems = {name: _system_summary(outcomes, name, simulator.classes) for name in SYSTEMS}
    report = {
        "version": VERSION,
        "modelled": MODELLED,
        "network": {
            "name": network.name,
            "routers": len(network.routers),
            "links": len(network.circuits),
            "flows": len(simulator.fleet.flows),
            "demand_bps": sum(simulator.fleet.flows.bps.tolist()),
            "classes": list(simulator.classes),
        },
        "assumed": [*network.notes, *simulator.fleet.notes],
        "model": {
            "seed": setup.seed,
            "delays_from": delays_from,
            "delays": simulator.delays.model_dump(mode="json"),
            "algorithm": config.te.algorithm,
            "headroom": config.te.headroom,
            "bypass": config.te.bypass if setup.bypasses else None,
        },
        "baseline": simulator.baseline(),
        "systems": systems,
        "central_over_dsdn": _ratios(systems["central"], systems["dsdn"]),
        "bypasses": _bypass_summary(
            [each["bypasses"] for each in outcomes if each["bypasses"]], simulator.classes
        ),
        "ranking": ranking,
        "events": [
            each if index in drawn else _without_timelines(each) for index, each in enumerate(outcomes)
        ],
    }
    return dict(_rounded(report))


def _harm(outcome: Outcome) -> tuple[float, float]:
    return outcome["systems"]["dsdn"]["bad_seconds"], outcome["systems"]["dsdn"]["lost_bits"]


def _excess(outcome: Outcome, system: str, traffic_class: str | None = None) -> float:
    """The bad seconds that come from converging, and not from a lack of capacity."""
    own, best = (_figures(outcome, name, traffic_class)["bad_seconds"] for name in (system, "omniscient"))
    return float(max(own - best, 0))


def _figures(outcome: Outcome, system: str, traffic_class: str | None) -> Any:
    figures = outcome["systems"][system]
    return figures if traffic_class is None else figures["classes"][traffic_class]


def _without_timelines(outcome: Outcome) -> Outcome:
    systems = {
        name: {key: value for key, value in figures.items() if key != "timeline"}
        for name, figures in outcome["systems"].items()
    }
    return outcome | {"systems": systems}


def _spread(values: Iterable[float | None]) -> dict[str, float] | None:
    known = np.array([value for value in values if value is not None])
    if not len(known):
        return None
    median, high = np.percentile(known, [50, 98]).tolist()
    return {"mean": float(known.mean()), "median": median, "p98": high, "max": float(known.max())}


def _system_summary(outcomes: Sequence[Outcome], system: str, classes: Iterable[str]) -> dict[str, Any]:
    def impact(traffic_class: str | None) -> dict[str, float]:
        rows = [_figures(outcome, system, traffic_class) for outcome in outcomes]
        return {
            "bad_seconds": sum(row["bad_seconds"] for row in rows),
            "excess_bad_seconds": sum(_excess(outcome, system, traffic_class) for outcome in outcomes),
            "lost_bits": sum(row["lost_bits"] for row in rows),
            "blast_radius": max((row["blast_radius"] for row in rows), default=0),
            "loss": max((row["loss"] for row in rows), default=0),
        }

    times = {key: _spread(outcome["systems"][system][key] for outcome in outcomes) for key in Timing._fields}
    return times | impact(None) | {"classes": {name: impact(name) for name in classes}}


def _ratios(central: dict[str, Any], dsdn: dict[str, Any]) -> dict[str, Any]:
    """Of mean times, and of the bad seconds that each adds. None where dSDN's figure is zero."""

    def ratio(theirs: float, ours: float) -> float | None:
        return theirs / ours if ours else None

    key = "excess_bad_seconds"
    times = {
        name: ratio(central[name]["mean"], dsdn[name]["mean"]) if dsdn[name] else None
        for name in Timing._fields
    }
    classes = {
        name: ratio(figures[key], dsdn["classes"][name][key]) for name, figures in central["classes"].items()
    }
    return times | {key: ratio(central[key], dsdn[key]), "classes": classes}


def _bypass_summary(results: Sequence[Outcome], classes: Iterable[str]) -> dict[str, Any]:
    def impact(rows: list[Outcome]) -> dict[str, Any]:
        return {key: _spread(row[key] for row in rows) for key in ("blast_radius", "loss")}

    summary = {}
    for strategy in BYPASS_STRATEGIES if results else ():
        rows = [result[strategy] for result in results]
        summary[strategy] = impact(rows) | {
            "latency_inflation": _spread(row["latency_inflation"] for row in rows),
            "classes": {name: impact([row["classes"][name] for row in rows]) for name in classes},
        }
    return summary


def _rounded(value: Any) -> Any:
    """Six digits are more than a model deserves, and they hide the order in which sums were taken."""
    if isinstance(value, float):
        return float(f"{value:.6g}") if value < 1000 else round(value, 3) if value < 10**6 else round(value)
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return [_rounded(item) for item in value] if isinstance(value, list) else value
