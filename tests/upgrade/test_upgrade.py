"""A lab of the release becomes today's and goes back, one process at a time, under traffic.

a ---- b ---- c ---- d
"""

import contextlib
import dataclasses
import itertools
import os
import re
import signal
import socket
import time
from pathlib import Path

import pytest

from dsdn_lab.lab import namespaces, processes, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.traffic import Stream
from tests.network.support import Capture, cables, ok, pings, require_namespaces, running_lab, write_topology
from tests.support import require_program, wait_for
from tests.upgrade import release

pytestmark = [pytest.mark.lab, pytest.mark.slow]

ROUTER_FIRST, AGENT_FIRST = ("router", "solver", "agent"), ("agent", "solver", "router")
# Among the paths of three routers, this order meets all eight mixes of headend, transit and egress.
FORWARD = {"b": ROUTER_FIRST, "d": AGENT_FIRST, "a": ROUTER_FIRST, "c": AGENT_FIRST}
BACK = {"a": ROUTER_FIRST, "d": AGENT_FIRST, "c": ROUTER_FIRST, "b": AGENT_FIRST}
# A process that is asked to end must leave as much behind as one that is killed.
SIGNALS = {"a": signal.SIGTERM, "b": signal.SIGKILL, "c": signal.SIGTERM, "d": signal.SIGKILL}


@contextlib.contextmanager
def released_lab(folder, *flags):
    require_namespaces()
    release.install()
    topology = write_topology(folder, cables(("a", "b", 10), ("b", "c", 10), ("c", "d", 10)))
    release.dsdn("lab", "up", topology, *flags)
    with running_lab() as lab:
        yield lab


class Watch:
    """Numbered packets between every two hosts and every two loopbacks, and the step that lost any."""

    def __init__(self, lab):
        # The player sends from a router's host, so each router is listed again as its own host.
        selves = [
            dataclasses.replace(router, name=f"{router.name} itself", host_namespace=router.namespace)
            for router in lab.routers
        ]
        self._lab = dataclasses.replace(lab, routers=(*lab.routers, *selves))
        self._streams = [
            Stream(source.name, target.name, packets_per_s=100, packet_bytes=1500, address=address)
            for source, target in itertools.permutations(lab.routers, 2)
            for address in (target.host_ipv4, target.host_ipv6)
        ] + [
            Stream(source.name, target.name, packets_per_s=100, address=address)
            for source, target in itertools.permutations(selves, 2)
            for address in (target.loopback_ipv4, target.loopback_ipv6)
        ]
        self._steps = [(0, "the start")]

    @contextlib.asynccontextmanager
    async def playing(self):
        async with traffic.playing(self._lab, self._streams) as self._playback:
            yield
            end = self._playback.now()
        for outcome in self._playback.outcomes:
            assert outcome.sent(end - 1), "the traffic ended early"
            assert outcome.twice == 0

    def begin(self, step):
        self._steps.append((self._playback.now(), step))

    def losses(self):
        """Packets lost, by step, source and destination."""
        return {
            (step, stream.source, stream.address): lost
            for (start, step), (end, _) in itertools.pairwise([*self._steps, (float("inf"), "")])
            for stream, outcome in zip(self._streams, self._playback.outcomes, strict=True)
            if (lost := outcome.lost(start, end))
        }


def stop(router, daemon):
    pid = processes.running_pid(router.path(daemon))
    os.kill(pid, SIGNALS[router.name])
    wait_for(lambda: has_ended(pid), f"the {daemon} of {router.name} to end")


def has_ended(pid):
    """A zombie holds its sockets and locks until its last thread has gone."""
    fields = processes.stat_fields(pid)
    return not fields or (fields[0], fields[17]) == ("Z", "1")


def is_a_next_hop(router):
    with namespaces.entered(router.namespace):
        return "dsdn0" in dict(socket.if_nameindex()).values()


def upgrade(router, daemon):
    stop(router, daemon)
    ok("lab", "start", router.name, daemon)


def go_back(router, daemon):
    stop(router, daemon)
    release.dsdn("lab", "start", router.name, daemon)
    if daemon == "router":
        ok("lab", "exec", router.name, "--", require_program("ip"), "link", "delete", "dsdn0")


async def replace_all(lab, watch, order, replace):
    for name, daemons in order.items():
        for daemon in daemons:
            watch.begin(f"{replace.__name__}: the {daemon} of {name}")
            replace(lab.router(name), daemon)
            async with Agents(lab) as agents:
                await agents.converged()
            wait_for(lambda: tells_of_the_mix(lab), "check to say if versions differ, and who does not sign")
            wait_for(lambda: pushes_labels(lab, "a", "b") and pushes_labels(lab, "d", "c"), "labels")


def tells_of_the_mix(lab):
    """Agents of the release relay the others' signatures, or those would be named too."""
    report, everyone = " ".join(ok("check", "--wait", "60").split()), len(lab.routers)
    solvers, agents = released(lab, "solver"), released(lab, "agent")
    note = re.search(r"Not signing yet.*?: (\w(, \w)*)", report)
    unsigned = note[1].split(", ") if note else []
    tells_of_versions = "waterfill there is version" in report
    return tells_of_versions == (0 < len(solvers) < everyone) and unsigned == (
        agents if len(agents) < everyone else []
    )


def released(lab, daemon):
    def environment(router):
        return Path(f"/proc/{processes.running_pid(router.path(daemon))}/environ").read_bytes()

    return [each.name for each in lab.routers if str(release.INSTALLED).encode() in environment(each)]


def pushes_labels(lab, headend, neighbor):
    """Beside IS-IS, packets would arrive even if dSDN carried none. Only an end pushes two labels."""
    with Capture(lab, headend, neighbor) as capture:
        time.sleep(0.02)
    return 2 in map(len, capture.stacks)


@pytest.mark.parametrize("flags", [[], ["--frr"]], ids=["alone", "beside FRR"])
async def test_an_upgrade_and_the_way_back_lose_no_packet(tmp_path, flags):
    with released_lab(tmp_path, *flags) as lab:
        watch = Watch(lab)
        async with watch.playing():
            assert not any(map(is_a_next_hop, lab.routers))
            await replace_all(lab, watch, FORWARD, upgrade)
            assert all(map(is_a_next_hop, lab.routers))
            await replace_all(lab, watch, BACK, go_back)
            assert not any(map(is_a_next_hop, lab.routers))
            release.dsdn("check", "--wait", "60")
        assert watch.losses() == {}


async def test_an_upgrade_that_cleans_first_is_seen_to_lose_packets(tmp_path):
    with released_lab(tmp_path) as lab:
        watch, end = Watch(lab), lab.router("d")
        async with watch.playing():
            watch.begin("clean")
            stop(end, "router")
            with namespaces.entered(end.namespace):
                release.dsdn("router", "clean", "--config", end.path("router.yaml"))
            ok("lab", "start", "d", "router")
        lost = watch.losses()
        for far in lab.routers[:3]:
            assert {("clean", "d", far.host_ipv4), ("clean", "d", far.host_ipv6)} <= set(lost)
            assert {
                ("clean", "d itself", far.loopback_ipv4),
                ("clean", "d itself", far.loopback_ipv6),
            } <= set(lost)


def test_released_routers_pass_policies_on_and_are_named_as_not_obeying(tmp_path):
    policies = tmp_path / "policies.yaml"
    policies.write_text("version: 1\npolicies: [{name: no, match: {to: d, from: [a, b]}, action: drop}]\n")
    with released_lab(tmp_path) as lab:
        a, b, _, d = lab.routers
        for router, daemon in itertools.product((a, d), ROUTER_FIRST):
            upgrade(router, daemon)
        ok("check", "--wait", "60")
        ok("policy", "apply", policies, "--router", "d")
        assert not pings(a.host_namespace, d.host_ipv4, "-W", "0.3")
        assert pings(b.host_namespace, d.host_ipv4)
        assert "not obeying the policies: b, c" in " ".join(ok("check", "--wait", "60").split())
