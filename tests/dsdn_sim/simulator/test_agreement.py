"""The simulator against real agents."""

import pytest

from dsdn_lab.bench import agreement
from dsdn_lab.lab import state
from dsdn_sim.simulator.delays import Delays


@pytest.mark.lab
async def test_ten_failures_of_abilene_end_on_the_labs_paths(tmp_path, monkeypatch):
    monkeypatch.setenv(state.STATE_DIRECTORY_VARIABLE, str(tmp_path))
    network = agreement.abilene()
    real = [trial.paths for trial in await agreement.in_lab(network, 10)]
    simulated = [
        agreement.path_table(network, each) for each in agreement.in_simulator(network, 10, Delays())
    ]
    assert simulated == real
    assert {len(table) for table in real} == {110}
    assert any(len(paths) > 1 for table in real for paths in table.values())
    assert all(real.count(table) == 1 for table in real)
