"""All outcomes as one document: what `dsdn simulate --json` prints, and what the tables and plots draw."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dsdn_sim.simulator.figures import damage
from dsdn_sim.simulator.rivals import Timing
from dsdn_sim.simulator.run import LOADED, SYSTEMS, Outcome, Simulator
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
    baseline = simulator.baseline()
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
            "cut_off_bps": damage(simulator.fleet, simulator.fleet.healthy, simulator.healthy_routes["dsdn"])[
                "cut_off_bps"
            ],
            "demands_are_assumed": network.demands_are_assumed,
        },
        "assumed": [*network.notes, *simulator.fleet.notes],
        "model": {
            "seed": setup.seed,
            "delays_from": delays_from,
            "delays": simulator.delays.model_dump(mode="json"),
            "algorithm": config.te.algorithm,
            "solver": config.te.solver.address if "solver" in config.te.model_fields_set else None,
            "headroom": config.te.headroom,
            "bypass": config.te.bypass if setup.bypasses else None,
        },
        "baseline": {name: _without(figures, "loads") for name, figures in baseline.items()},
        **simulator.unmet_policies(simulator.views),
        "links": _worst_loads(simulator, baseline, outcomes),
        "systems": systems,
        "central_over_dsdn": _ratios(systems["central"], systems["dsdn"]),
        "bypasses": _bypass_summary(
            [each["bypasses"] for each in outcomes if each["bypasses"]], simulator.classes
        ),
        "ranking": ranking,
        "events": [_event(each, index in drawn) for index, each in enumerate(outcomes)],
    }
    return dict(_rounded(report))


def _worst_loads(simulator: Simulator, baseline: Outcome, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """For each link and system: its load with no failure, and the highest with the event that causes it."""
    network = simulator.setup.network
    rows: list[Outcome] = [
        {
            "source": network.names[link.source],
            "target": network.names[link.target],
            "capacity_bps": link.capacity_bps,
            "capacity_is_assumed": index in network.assumed_capacities,
        }
        for index, link in enumerate(network.links)
    ]
    for system in LOADED:
        healthy = baseline[system]["loads"]
        for row, load in zip(rows, healthy, strict=True):
            row[system] = {"healthy": load}
        for key, name in ("loads", "worst"), ("peaks", "peak"):
            loads = np.array([healthy, *(outcome["systems"][system][key] for outcome in outcomes)])
            for row, load, cause in zip(
                rows, loads.max(axis=0).tolist(), loads.argmax(axis=0).tolist(), strict=True
            ):
                row[system] |= {name: load, f"{name}_event": outcomes[cause - 1]["name"] if cause else None}
    return rows


def _harm(outcome: Outcome) -> tuple[float, float]:
    return outcome["systems"]["dsdn"]["bad_seconds"], outcome["systems"]["dsdn"]["lost_bits"]


def _excess(outcome: Outcome, system: str, traffic_class: str | None = None) -> float:
    """The bad seconds that come from converging, and not from a lack of capacity."""
    return float(_figures(outcome, system, traffic_class)["excess_bad_seconds"])


def _figures(outcome: Outcome, system: str, traffic_class: str | None) -> Any:
    figures = outcome["systems"][system]
    return figures if traffic_class is None else figures["classes"][traffic_class]


def _without(figures: Outcome, *keys: str) -> Outcome:
    return {key: value for key, value in figures.items() if key not in keys}


def _event(outcome: Outcome, is_drawn: bool) -> Outcome:
    """Of the links' loads, it keeps the highest."""
    dropped = ("loads", "peaks") if is_drawn else ("loads", "peaks", "timeline")
    systems = {name: _without(figures, *dropped) for name, figures in outcome["systems"].items()}
    for name in LOADED:
        loads = outcome["systems"][name]["loads"]
        systems[name] |= {"max_utilisation": max(loads), "fullest_link": loads.index(max(loads))}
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
