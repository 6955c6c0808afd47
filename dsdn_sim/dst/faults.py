"""The faults. Each is a generator: it does its harm, yields, and then undoes it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dsdn_agent.model.nsu import Switch
from dsdn_sim.dst.hardware import CAPACITY_BPS, Plug
from dsdn_sim.dst.node import Node
from dsdn_sim.dst.world import World

# It yields what it has done, in words.
Fault = Callable[[World], Iterator[str]]


def carrier_loss(world: World) -> Iterator[str]:
    plug = _plug(world)
    yield from _on_cables(world, [plug], "cut", f"{plug} loses carrier")


def silent_failure(world: World) -> Iterator[str]:
    plug = _plug(world)
    yield from _on_cables(world, [plug, plug.far], "silent", f"{plug} drops everything, both ways")


def one_way_failure(world: World) -> Iterator[str]:
    plug = _plug(world)
    yield from _on_cables(world, [plug], "silent", f"{plug} drops all that it sends")


def partition(world: World) -> Iterator[str]:
    random = world.clock.random
    side = random.sample(world.nodes, random.randrange(1, len(world.nodes)))
    border = [plug for plug in world.plugs if (plug.node in side) != (plug.far.node in side)]
    how = random.choice(("cut", "silent"))
    yield from _on_cables(world, border, how, f"{[node.name for node in side]} are split off ({how})")


def isolation(world: World, node: Node) -> Iterator[str]:
    yield from _on_cables(world, list(node.plugs.values()), "cut", f"{node.name} loses every carrier")


def loss_or_delay(world: World) -> Iterator[str]:
    plug, how = _plug(world), world.clock.random.choice(("lossy", "slow"))
    yield from _on_cables(world, [plug, plug.far], how, f"{plug} is {how}")


def stream_reset(world: World) -> Iterator[str]:
    plug = _plug(world)
    agent = world.node_of(plug).agent
    if agent and (stream := agent.sockets.streams.get(plug.interface)):
        stream.far.send(None)
    yield f"the stream at {plug} is reset"


def flooding_pushed_back(world: World) -> Iterator[str]:
    plug = _plug(world)
    yield from _while(plug, "pushed_back", f"flow control holds back what {plug} floods")


def failed_probes(world: World) -> Iterator[str]:
    plug = _plug(world)
    yield from _while(plug, "drops_transit", f"{plug} drops transit traffic, and passes hellos")


def busy_agent(world: World) -> Iterator[str]:
    """It loses a link meanwhile, whose bypass must not wait for a plan."""
    plug = _plug(world)
    _count(plug.node, "busy", +1)
    how = world.clock.random.choice(("cut", "silent"))
    yield from _on_cables(world, [plug, plug.far], how, f"{plug} is {how}, and its plans take about a second")
    _count(plug.node, "busy", -1)


def agent_crash(world: World) -> Iterator[str]:
    node, keep_state = _node(world), world.clock.chance(0.6)
    node.kill_agent(keep_state)
    yield f"the agent of {node.name} is killed{'' if keep_state else ', and its state file lost'}"
    node.start_agent()


def solver_crash(world: World) -> Iterator[str]:
    node = _node(world)
    if node.agent:
        node.agent.pathing.solver_lost()
    yield from _while(node, "solver_stopped", f"the solver of {node.name} is killed")


def slow_solver(world: World) -> Iterator[str]:
    node = _node(world)
    yield from _while(node, "solver_slow", f"the solver of {node.name} is slow")


def router_crash(world: World) -> Iterator[str]:
    node, emptied = _node(world), world.clock.chance(0.5)
    if node.agent:
        node.agent.session.disconnect()
    if emptied:
        _empty(node)
    yield from _while(node.router, "stopped", f"the router {node.name} is killed{' and emptied' * emptied}")


def reboot(world: World) -> Iterator[str]:
    node = _node(world)
    node.kill_agent(keep_state=world.clock.chance(0.7))
    _empty(node)
    yield from _on_cables(world, list(node.plugs.values()), "cut", f"{node.name} loses power")
    node.start_agent()


def bad_acks(world: World) -> Iterator[str]:
    """Alone it would mostly find nothing being written, so the router loses a link or two meanwhile."""
    clock, node = world.clock, _node(world)
    ways = clock.random.choice(
        (["refusing"], ["reordering"], ["refusing", "reordering"], ["refusing_late"], ["mute"])
    )
    for _ in range(clock.random.randint(1, 2)):
        plug = clock.random.choice(list(node.plugs.values()))
        inject(world, _on_cables(world, [plug], "cut", f"{plug} loses carrier"), 0.0, clock.jitter(0.05))
    for way in ways:
        _count(node.router, way, +1)
    yield f"the router {node.name} is {' and '.join(ways)}"
    for way in ways:
        _count(node.router, way, -1)


def tampering(world: World) -> Iterator[str]:
    node = _node(world)
    node.router.lose_an_entry()
    world.packets.anything_changed()
    yield f"{node.name} loses an entry"
    if node.agent:
        node.agent.session.audit()


def drain(world: World) -> Iterator[str]:
    plug = _plug(world)
    change: dict[str, Any] = world.clock.random.choice(
        ({"drained": True}, {"drained_neighbors": frozenset([plug.far.node.name])})
    )
    node = world.node_of(plug)
    if agent := node.agent:
        agent.intend(agent.intent._replace(**change))
    yield f"{plug.node.name} is told {change}"
    if agent := node.agent:
        agent.intend(agent.intent._replace(drained=False, drained_neighbors=frozenset()))


def red_button(world: World) -> Iterator[str]:
    def press(node: Node, off: bool) -> None:
        if agent := node.agent:
            agent.intend(
                agent.intent._replace(switch=Switch(agent.intent.switch.counter + 1, node.name, off))
            )

    press(node := _node(world), off=True)
    yield f"TE is switched off at {node.name}"
    press(_node(world), off=False)


def new_demand(world: World) -> Iterator[str]:
    node = _node(world)
    demand = world.draw_demand(node)
    # A measured demand would take over a minute to fall to nothing.
    node.demand = Counter(demand) | Counter(node.demand) if node.measures else demand
    if node.agent:
        node.agent.traffic_changed()
    yield f"the demand of {node.name} changes"


def foreign_traffic(world: World) -> Iterator[str]:
    plug = _plug(world)
    plug.foreign_bps = max(plug.foreign_bps, world.clock.random.randrange(CAPACITY_BPS // 10, CAPACITY_BPS))
    if agent := world.node_of(plug).agent:
        agent.traffic_changed()
    yield f"{plug} carries {plug.foreign_bps} of foreign traffic"


GENTLE: Sequence[Fault] = (drain, red_button, new_demand, foreign_traffic)
# The network must settle even if these are never undone.
MAY_LAST: Sequence[Fault] = (carrier_loss, silent_failure, one_way_failure, partition, drain, red_button)
FAULTS: Sequence[Fault] = (
    *MAY_LAST,
    *(loss_or_delay, stream_reset, solver_crash, slow_solver, router_crash, reboot, tampering, new_demand),
    *(flooding_pushed_back, failed_probes, busy_agent, foreign_traffic),
    *(agent_crash, bad_acks) * 3,
)


def inject(world: World, fault: Iterator[str], after: float, lasting: float | None) -> None:
    def begin() -> None:
        world.clock.note(f"FAULT: {(text := next(fault))}")
        if lasting is not None:
            world.clock.after(lasting, end, text)

    def end(text: str) -> None:
        world.clock.note(f"OVER: {text}")
        next(fault, None)

    world.clock.after(after, begin)


def _plug(world: World) -> Plug:
    return world.clock.random.choice(world.plugs)


def _node(world: World) -> Node:
    return world.clock.random.choice(world.nodes)


def _empty(node: Node) -> None:
    node.router.empty()
    node.packets.anything_changed()


def _count(subject: object, fault: str, step: int) -> None:
    setattr(subject, fault, getattr(subject, fault) + step)


def _while(subject: object, fault: str, text: str) -> Iterator[str]:
    _count(subject, fault, +1)
    yield text
    _count(subject, fault, -1)


def _on_cables(world: World, plugs: list[Plug], fault: str, text: str) -> Iterator[str]:
    def count(step: int) -> None:
        for plug in plugs:
            _count(plug, fault, step)
            plug.node.carrier_changed()
            plug.far.node.carrier_changed()
        world.packets.anything_changed()

    count(+1)
    yield text
    count(-1)
