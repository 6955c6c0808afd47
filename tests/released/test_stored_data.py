"""What release 0.1.0 wrote opens whole. Never write `data/` anew.

It is from r1 of that release's in-memory lab. The scenario, which only people write, is one that it ran.
"""

import contextlib
import json
import shutil
import zipfile
from pathlib import Path

import pytest
import yaml

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.local import Intent
from dsdn_agent.model.nsu import Switch
from dsdn_agent.statedb.state_file import StateFile
from dsdn_core.config import load_config
from dsdn_ops.snapshot import read_snapshot
from dsdn_router.config import RouterConfig
from dsdn_router.journal import Journal
from dsdn_router.memory import MemoryForwarder
from dsdn_router.ports import PortSettings
from dsdn_router.rib import Rib
from dsdn_sim.simulator.delays import read_delays
from dsdn_sim.simulator.scenario import read_scenario
from dsdn_topology.formats import read_network, to_yaml
from te_solver import solve
from te_solver.config import SolverConfig
from te_solver.wire import from_request
from tests.support import dsdn


@pytest.fixture
def data(tmp_path):
    """A copy, since opening a file may change it."""
    return shutil.copytree(Path(__file__).parent / "data", tmp_path / "data")


def test_the_agent_s_config(data):
    config = load_config(data / "agent.yaml", AgentConfig)
    assert (config.router_id, config.interface("eth2").metric, config.hello.echo) == ("r1", 30, False)
    assert [(each.target, each.bps) for each in config.demand.static] == [("r3", 12 * 10**9)]


def test_the_topology(data):
    written = to_yaml(read_network(data / "topology.yaml"))
    assert yaml.safe_load(written) == yaml.safe_load((data / "topology.yaml").read_text())


def test_the_agent_s_state(data):
    before = json.loads((data / "agent-state.json").read_text())
    with contextlib.closing(StateFile(data)) as file:
        state = file.load("r1")
        assert state.intent() == Intent(False, frozenset(["r2"]), Switch(2, "r1", False))
        file.save(state.updated(state.own_links(), state.rates(), state.intent(), state.solver_version))
    after = json.loads((data / "agent-state.json").read_text())
    assert all(after[key] == value for key, value in before.items() if key != "version")


def test_the_router_s_config_and_rib(data):
    rib = Rib(MemoryForwarder(load_config(data / "router.yaml", RouterConfig), "r1"))
    with contextlib.closing(Journal(data / "router.rib", rib)) as journal:
        journal.restore()
    (fib,) = read_snapshot(data / "snapshot.zip", "r1").fib.fibs
    assert len(rib) == sum(map(len, (fib.next_hops, fib.groups, fib.labels, fib.prefixes))) > 0


def test_the_router_s_port_settings(data):
    forwarder = MemoryForwarder(load_config(data / "router.yaml", RouterConfig), "r1")
    settings = PortSettings(data / "router-ports.json", forwarder)
    assert (settings.stated_speed_bps("eth1"), forwarder.interfaces["eth2"].enabled) == (25 * 10**9, False)


def test_the_solver_s_config(data):
    config = load_config(data / "solver.yaml", SolverConfig)
    assert (config.listen.address, config.threads, config.log.level) == ("127.0.0.1:9400", 3, "debug")


def test_a_scenario_and_its_delays(data):
    network = read_network(data / "topology.yaml")
    events = read_scenario(data / "scenario.yaml", network)
    assert [(each.at_s, each.action, each.silent) for each in events] == [
        (0, "fail", False),
        (30, "fail", True),
        (60, "degrade", False),
        (90, "demand", False),
        (120, "repair", False),
    ]
    delays = read_delays(data / "delays.yaml", network)
    assert (list(delays.hop_ms), delays.central.program) == ([0.5, 4], 500)


@pytest.mark.parametrize("router", ["r1", "r2", "r3"])
def test_the_snapshot(data, router):
    snapshot = read_snapshot(data / "snapshot.zip", router)
    assert (snapshot.status.router, len(snapshot.topology.views[0].links)) == (router, 6)
    placement = solve(*from_request(snapshot.problem), threads=1)
    # A placement may change only with the algorithm's version.
    assert placement.digest == snapshot.placement_digest or placement.version > 1


def test_a_snapshot_of_an_older_algorithm_solves_and_is_told_why_its_digest_differs(data, tmp_path):
    # On so idle a network both versions agree, so the copy gets another digest.
    digest = read_snapshot(data / "snapshot.zip").placement_digest.encode()
    with zipfile.ZipFile(data / "snapshot.zip") as old, zipfile.ZipFile(tmp_path / "copy.zip", "w") as copy:
        for name in old.namelist():
            copy.writestr(name, old.read(name).replace(digest, digest[::-1]))
    result = dsdn("solve", tmp_path / "copy.zip")
    assert result.returncode == 0, result.stderr
    assert "it ran version 1 of waterfill, and this is version 2" in result.stderr
