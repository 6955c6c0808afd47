"""What happens to the network: single failures, or a sequence of events such as random churn."""

import math
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from dsdn_core.limits import MAX_BPS
from dsdn_sim.clock import Clock
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.fleet import Condition, Fleet
from dsdn_sim.simulator.routes import Flags
from dsdn_topology.network import Network
from dsdn_topology.solving import risk_groups

Kind = Literal["link", "router", "risk-group"]


class Element(NamedTuple):
    """Something that can fail, and the links that go with it."""

    kind: Kind
    name: str
    links: tuple[int, ...]


@dataclass(frozen=True)
class Event:
    at_s: float
    action: Literal["fail", "repair", "degrade", "demand"]
    element: Element | None = None
    # The carrier stays up, so only missed hellos tell.
    silent: bool = False
    # Of the file's own capacity or demand.
    factor: float = 1.0
    # For a change of demand, the source, target and class that it is limited to.
    only: dict[str, int] = field(default_factory=dict)


class Step(NamedTuple):
    """The events of one instant, and what they leave."""

    at_s: float
    name: str
    kind: str
    condition: Condition
    silent: bool


class Noticing(NamedTuple):
    """How soon the routers at a step know of it, which is the same under every system."""

    # Waiting on hellos, and on counters where demand has changed.
    hold_s: float
    counters_s: float
    # From then until a router tells the others.
    detect_s: float
    # From the step until the forwarder takes a bypass.
    failover_s: float


def notice(fleet: Fleet, before: Condition, step: Step, delays: Delays, dice: Clock) -> Noticing:
    config, after = fleet.config, step.condition
    counters_s = config.demand.interval_s * bool((before.rates_bps != after.rates_bps).any())
    if (after.up & ~before.up).any() and not (before.up & ~after.up).any():
        return Noticing(dice.draw(delays.adjacency_ms), counters_s, 0, 0)
    hold_s = config.hello.interval_ms * config.hello.multiplier / 1000 if step.silent else 0
    detect_s = dice.draw(delays.detect_ms)
    # A silent failure is the agent's to find; the forwarder sees a loss of carrier by itself.
    return Noticing(
        hold_s, counters_s, detect_s, hold_s + detect_s if step.silent else dice.draw(delays.failover_ms)
    )


def elements(network: Network) -> list[Element]:
    found, repeats = [], Counter[frozenset[int]]()
    for circuit in (each for each in network.circuits if len(each) == 2):
        link = network.links[circuit[0]]
        repeats[ends := frozenset((link.source, link.target))] += 1
        suffix = f" #{repeats[ends]}" if repeats[ends] > 1 else ""
        found.append(
            Element("link", f"{network.names[link.source]} – {network.names[link.target]}{suffix}", circuit)
        )
    attached: list[list[int]] = [[] for _ in network.routers]
    for index, link in enumerate(network.links):
        attached[link.source].append(index)
        attached[link.target].append(index)
    found += [
        Element("router", name, tuple(links))
        for name, links in zip(network.names, attached, strict=True)
        if links
    ]
    for name, members in risk_groups(network).items():
        reverses = (network.links[index].reverse for index in members)
        found.append(
            Element("risk-group", name, tuple({*members, *(each for each in reverses if each is not None)}))
        )
    return found


def single_failures(network: Network, kinds: Iterable[str]) -> list[list[Event]]:
    return [[Event(0, "fail", element)] for element in elements(network) if element.kind in kinds]


def churn(network: Network, count: int, interval_s: float, seed: int) -> list[Event]:
    """Faults arrive as a Poisson process, and each is undone after two intervals on average."""
    draw = random.Random(f"churn/{seed}").random
    by_kind = {kind: list(group) for kind, group in groupby(elements(network), lambda element: element.kind)}
    events: list[Event] = []
    now, busy_until = 0.0, dict[object, float]()
    while by_kind and len(events) < 2 * count:
        now += -math.log(1 - draw()) * interval_s
        start, end = round(now, 3), round(now - math.log(1 - draw()) * 2 * interval_s + 0.001, 3)
        fault, undoing = _random_fault(network, by_kind, start, end, draw(), draw())
        if busy_until.get(subject := fault.element or fault.only["source"], -1) < start:
            busy_until[subject] = end
            events += [fault, undoing]
    return events


def _random_fault(
    network: Network, by_kind: dict[Kind, list[Element]], start: float, end: float, what: float, where: float
) -> tuple[Event, Event]:
    if what < 0.1:
        only = {"source": int(where * len(network.routers))}
        return Event(start, "demand", factor=1.5, only=only), Event(end, "demand", only=only)
    kind: Kind = "router" if what < 0.15 else "risk-group" if what < 0.25 else "link"
    choices = by_kind.get(kind) or by_kind.get("link") or by_kind["router"]
    element = choices[int(where * len(choices))]
    fault = Event(start, "degrade", element, factor=0.5) if what > 0.9 else Event(start, "fail", element)
    return fault, Event(end, "repair", element)


def steps(fleet: Fleet, events: Sequence[Event]) -> Iterator[Step]:
    """A link is down for as long as any failure that takes it stands."""
    healthy, rates = fleet.healthy, fleet.healthy.rates_bps
    faults: dict[Element, dict[str, float]] = {}
    for at_s, together in groupby(sorted(events, key=lambda event: event.at_s), lambda event: event.at_s):
        group = list(together)
        for event in group:
            if event.element is None:
                scaled = np.minimum(np.rint(healthy.rates_bps * event.factor), MAX_BPS).astype(np.int64)
                rates = np.where(_chosen_flows(fleet, event.only), scaled, rates)
            elif event.action == "repair":
                _repair(faults, event.element)
            else:
                faults.setdefault(event.element, {})[event.action] = event.factor
        up, factors = healthy.up.copy(), np.ones(len(healthy.up))
        for element, fault in faults.items():
            links = list(element.links)
            up[links] &= "fail" not in fault
            factors[links] = np.minimum(factors[links], fault.get("degrade", 1))
        failed = {each.name for each, fault in faults.items() if each.kind == "router" and "fail" in fault}
        dead = np.array([name in failed for name in fleet.network.names], np.bool_)
        capacity = np.rint(healthy.capacity_bps * factors).astype(np.int64)
        condition = Condition(up, capacity, rates, dead, fleet.own_flows(dead))
        name = "; ".join(_describe(fleet, event) for event in group)
        kind = group[0].element.kind if group[0].element else "demand"
        yield Step(at_s, name, kind, condition, any(event.silent for event in group))


def _repair(faults: dict[Element, dict[str, float]], element: Element) -> None:
    for faulty in [
        each for each in faults if (each.kind, set(each.links)) == (element.kind, set(element.links))
    ]:
        del faults[faulty]


def _chosen_flows(fleet: Fleet, only: dict[str, int]) -> Flags:
    flows = fleet.flows
    columns = {"source": flows.sources, "target": flows.targets, "class": flows.classes}
    chosen = np.ones(len(flows), np.bool_)
    for key, index in only.items():
        chosen &= columns[key] == index
    return chosen


def _describe(fleet: Fleet, event: Event) -> str:
    if event.element is None:
        words = {"source": "from", "target": "to", "class": "of class"}
        limits = (
            f" {words[key]} {(fleet.flows.class_names if key == 'class' else fleet.network.targets)[index]}"
            for key, index in event.only.items()
        )
        return f"demand{''.join(limits)} ×{event.factor:g}"
    outcome = {"fail": "fails silently" if event.silent else "fails", "repair": "is repaired"}
    verb = outcome.get(event.action, f"falls to {event.factor:.0%}")
    return f"{event.element.kind.replace('-', ' ')} {event.element.name} {verb}"
