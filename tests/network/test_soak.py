import json

import pytest

from dsdn_lab.soak import judge, rounds
from tests.network.support import require_namespaces
from tests.support import dsdn

pytestmark = [pytest.mark.lab, pytest.mark.slow]


def test_check_agrees_with_the_packets():
    require_namespaces()
    outcomes = {
        **dict.fromkeys(("qdisc-removed", "mac-changed", "fib-flushed", "router-state-lost"), "healthy"),
        "agent-killed": "carried",
        "edge-route-removed": "named",
    }
    options = [*(f"--fault={name}" for name in outcomes), "--set=hello.interval_ms=300", "--json"]
    done = dsdn("bench", "soak", "--rounds", len(outcomes), *options, timeout=900)
    assert done.returncode == 0, done.stderr
    assert {
        each["fault"]: each["during"]["outcome"] for each in json.loads(done.stdout)["rounds"]
    } == outcomes


async def test_the_soak_catches_a_check_that_lies_either_way(monkeypatch):
    async def always_wrong(routers, wait_s):
        return "a fault" if lies.pop(0) else ""

    require_namespaces()
    # Five readers pass while traffic is lost. From then on all fail.
    lies = [False] * 5 + [True] * 10_000
    monkeypatch.setattr(judge, "_check", always_wrong)
    monkeypatch.setattr(judge, "LIMIT_S", 1)
    [found] = [
        each async for each in rounds.run(1, 1, ["edge-route-removed"], ["hello.interval_ms=300"], None)
    ]
    assert (found.during.outcome, found.after.outcome) == ("missed", "false alarm")
