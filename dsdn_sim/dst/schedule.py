"""One schedule: a network starts, suffers faults, settles, and then takes gentle changes without loss."""

import traceback
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dsdn_agent.local_state.demand import SETTLING_SAMPLES
from dsdn_agent.model.local import Intent
from dsdn_agent.model.trust import AUTHORITY, REVOKE, Command
from dsdn_agent.trust.commands import signed
from dsdn_sim.clock import Clock
from dsdn_sim.dst import faults, keys
from dsdn_sim.dst.lies import lying_router
from dsdn_sim.dst.node import Node
from dsdn_sim.dst.violation import ViolationError
from dsdn_sim.dst.world import World

COMMAND = "python -m dsdn_lab.dst"
# Well short of the refresh of NSUs, which would heal mistakes in flooding.
SETTLE_SECONDS = 60
# Longer than it takes to notice a silent failure, so that a calm before one does not count.
_CALM_SECONDS = 3.5
# How many schedules in 100 have each number of routers. Small networks find most bugs, and are quick.
_SIZES = {2: 10, 3: 40, 4: 28, 5: 10, 6: 9, 8: 2, 12: 1}
# Signatures take time, so routers sign, and one of them lies, only where the seed ends in this digit.
SIGNING_DIGIT = 9
# The seeds that divide by this have policies. Some of them also sign.
POLICY_DIVISOR = 3


class Failure(NamedTuple):
    seed: int
    routers: int | None
    text: str

    def __str__(self) -> str:
        size = f" --routers {self.routers}" if self.routers else ""
        return f"seed {self.seed}: {self.text}\n  replay: {COMMAND} --replay {self.seed}{size}"


def run_schedule(
    seed: int, routers: int | None = None, log: Callable[[str], None] | None = None
) -> Failure | None:
    clock = Clock(seed, log)
    try:
        signs = seed % 10 == SIGNING_DIGIT
        size = routers or clock.random.choices(list(_SIZES), list(_SIZES.values()))[0]
        world = World(clock, size, signs, obeys=seed % POLICY_DIVISOR == 0)
        for node in world.nodes:
            clock.after(clock.jitter(0.005), node.start_agent)
        if signs:
            faults.inject(world, lying_router(world), clock.jitter(1), None)
        lasting = _suffer(world)
        _settle(world)
        if world.measures:
            # An estimate that has just risen may still rise a little further.
            clock.run(SETTLING_SAMPLES)
            _settle(world)
        _guard_connected_pairs(world)
        _restart_quietly(world, clock.random.choice(world.nodes))
        if clock.chance(0.3):
            _change_gently(world, lasting)
        elif signs and not lasting:
            _revoke_a_router(world)
        elif not lasting and clock.chance(0.5):
            _lose_a_router(world)
    except ViolationError as error:
        return Failure(seed, routers, f"at {clock.now:.4f} s, {error}")
    except Exception:
        return Failure(seed, routers, f"at {clock.now:.4f} s, a crash\n{traceback.format_exc()}")
    return None


def _suffer(world: World) -> list[Iterator[str]]:
    """Faults come in bursts, since most bugs need two at once. Returns those that last."""
    clock, lasting = world.clock, []
    at = end = clock.random.choice((0.0, 1.0, 1.0))
    for _ in range(clock.random.randint(1, 5)):
        at += clock.jitter(clock.random.choice((0.01, 0.1, 1.5)))
        kind, seconds = clock.random.choice(faults.FAULTS), clock.jitter(clock.random.choice((0.05, 1, 4)))
        for_good = kind in faults.MAY_LAST and clock.chance(0.3)
        faults.inject(world, fault := kind(world), at, None if for_good else seconds)
        if world.policies:
            for _ in range(clock.random.randint(0, 2)):
                faults.inject(world, world.policies.edit(), at + clock.random.uniform(0, seconds), None)
        lasting += [fault] if for_good else []
        end = max(end, at if for_good and not world.policies else at + seconds)
    clock.run(end)
    return lasting


def _settle(world: World) -> None:
    clock = world.clock
    deadline, complaint = clock.now + SETTLE_SECONDS, None
    clock.run(_CALM_SECONDS)
    while clock.now < deadline:
        if not (complaint := next(world.unsettled(), None)):
            return
        clock.run(1.0)
    raise ViolationError(f"{SETTLE_SECONDS} s after the last fault, {complaint}")


def _guard_connected_pairs(world: World) -> None:
    world.packets.guarded = frozenset(
        flow for island in world.islands() for flow in world.packets.flows if world.must_arrive(flow, island)
    )


def _unguard_strict_flows(world: World) -> None:
    """They take no bypass, so a failure costs them packets."""
    if policies := world.policies:
        world.packets.guarded = frozenset(
            each for each in world.packets.guarded if each.source is not policies.headend
        )


def _change_gently(world: World, lasting: list[Iterator[str]]) -> None:
    """Links come back, or paths change for another reason than a failure."""
    world.clock.note("QUIET: every lasting fault ends" if lasting else "QUIET: paths change")
    for fault in lasting:
        next(fault, None)
    if not lasting and world.policies:
        faults.inject(world, world.policies.edit(), 0.0, None)
    elif not lasting:
        faults.inject(world, world.clock.random.choice(faults.GENTLE)(world), 0.0, None)
    _settle(world)


def _lose_a_router(world: World) -> None:
    """Its neighbours carry the rest's traffic round it, also that of a headend whose FIB stays as it is."""
    clock = world.clock
    if len(world.nodes) < 4 or any(node.router.label_lookup_depth < 2 for node in world.nodes):
        return
    victim, headend = clock.random.sample(world.nodes, 2)
    world.packets.guarded = frozenset()
    # An agent that lives goes on relaying, and without that the others may never learn that a router is gone.
    if headend.agent and clock.chance(0.7):
        clock.note(f"QUIET: the router {headend.name} is killed")
        headend.router.stopped += 1
        headend.agent.session.disconnect()
    else:
        clock.note(f"QUIET: the agent of {headend.name} is killed")
        headend.kill_agent(keep_state=True)
    faults.inject(world, faults.isolation(world, victim), 0.0, None)
    clock.run(0.001)
    _guard_connected_pairs(world)
    _unguard_strict_flows(world)
    world.packets.anything_changed()
    # Within the grace that the headend's links are given.
    clock.run(_CALM_SECONDS)


def _revoke_a_router(world: World) -> None:
    """Those that can hear of it without that router cut it off, and lose no packet among themselves."""
    clock = world.clock
    revoked, told = clock.random.sample(world.nodes, 2)
    rest = next(island for island in world.islands(without=revoked) if told in island)
    world.packets.guarded = frozenset(
        flow for flow in world.packets.flows if flow.source in rest and flow.target in rest
    )
    _unguard_strict_flows(world)
    clock.note(f"QUIET: {told.name} is told that {revoked.name} is revoked")
    assert told.agent
    command = Command(REVOKE, revoked.name, int(clock.now), AUTHORITY, b"")
    told.agent.sockets.core.give(signed(command, keys.signing_key(AUTHORITY)).raw, clock.now)
    clock.run(_CALM_SECONDS)
    for node in rest:
        view = node.agent.bus.view.value if node.agent else None
        links = view.own_links.values() if view else ()
        is_adjacent = any(link.usable and link.peer.router == revoked.name for link in links)
        if view is None or revoked.name in view.topology.known or is_adjacent:
            raise ViolationError(f"{node.name} has not cut {revoked.name} off")


def _restart_quietly(world: World, node: Node) -> None:
    clock = world.clock
    writes = [each.router.writes for each in world.nodes]
    keep_state = not _can_do_without_state(world, node) or clock.chance(0.5)
    what = f"the agent of {node.name} restarts {'with' if keep_state else 'without'} its state file"
    clock.note(f"QUIET: {what}")
    node.kill_agent(keep_state)
    clock.run(clock.random.uniform(0, clock.random.choice((0.1, 4.0))))
    node.start_agent()
    _settle(world)
    # It has forgotten the prefixes of the routers that are cut off, which it was discarding.
    if world.policies and world.policies.headend is node and len(world.islands()) > 1:
        return
    for each, before in zip(world.nodes, writes, strict=True):
        if each.router.writes != before:
            raise ViolationError(f"{each.name} wrote {each.router.writes - before} entries when {what}")


def _can_do_without_state(world: World, node: Node) -> bool:
    """Only the file knows of drains, of dead links, of measured traffic, and of who won a clash of labels."""
    return (
        node.disk is not None
        and node.disk.intent() == Intent()
        and all(plug.works for plug in node.plugs.values())
        and not world.few_labels
        and not world.measures
    )
