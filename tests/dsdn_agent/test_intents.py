"""No counter on the TE switch, however high, outlasts the NSU that brought it."""

from dataclasses import replace

import pytest

from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent
from dsdn_agent.statedb.advertisement import switch_body
from dsdn_agent.statedb.intents import with_latest_switch, with_te
from dsdn_agent.statedb.state_file import StoredState
from dsdn_core import limits
from dsdn_core.errors import OperationError
from tests.dsdn_sim.dst.static_network import StaticNetwork

HIGHEST = (1 << 63) - 1


def test_the_highest_counter_counts_for_nothing_in_an_nsu_or_a_state_file():
    assert nsu.read_body("B", nsu.SWITCH, switch_body(nsu.Switch(HIGHEST, "B", True))) == nsu.Switch()
    assert StoredState(router_id="A", te_counter=HIGHEST, te_set_by="B", te_off=True).intent() == Intent()


def test_a_counter_that_leaps_is_neither_repeated_nor_outbid():
    view = StaticNetwork([(0, 1)], lambda *_: {}).boxes["r0"].view
    usual, leap = nsu.Switch(7, "r1", True), nsu.Switch(limits.MAX_SWITCH_COUNTER - 1, "r1", True)
    assert with_latest_switch(Intent(), usual).switch == usual
    assert with_te(Intent(), replace(view, switch=usual), off=False).switch == (8, "r0", False)
    assert with_latest_switch(Intent(), leap) == Intent()
    with pytest.raises(OperationError, match="'r1'"):
        with_te(Intent(), replace(view, switch=leap), off=False)
