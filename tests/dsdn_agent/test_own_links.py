"""When a router may tell others to use its links."""

from dsdn_agent.config import LabelConfig
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Adjacency, AdjacencyState, OwnLink, Peer
from dsdn_agent.statedb.own_links import UNLABELLED_SECONDS, OwnLinks

PEER = Peer("B", "eth1", "fe80::2", "")
ETH1 = frozenset(["eth1"])


def restarted():
    return OwnLinks("A", [OwnLink("eth1", PEER, 50_000, 50_001, 0, usable=True, advertised=True)])


def is_advertised(own, now, **fib):
    own.update(LabelConfig(), {}, {"eth1": Adjacency(AdjacencyState.UP, PEER)}, FibStatus(**fib), now)
    return own.resumed and own.links["eth1"].advertised


def test_a_restarted_agent_says_nothing_until_it_has_read_the_fib():
    own = restarted()
    assert not is_advertised(own, 0) and not is_advertised(own, 600) and not own.resumed
    assert is_advertised(own, 601, inherited=ETH1)


def test_after_a_power_cycle_a_link_waits_for_its_labels():
    own = restarted()
    assert not is_advertised(own, 0, inherited=frozenset()) and own.resumed
    assert is_advertised(own, 1, inherited=frozenset(), ready=ETH1)


def test_a_link_is_withdrawn_only_if_its_labels_stay_lost():
    own, lost = restarted(), {"inherited": ETH1, "unlabelled": ETH1}
    assert is_advertised(own, 0, **lost) and is_advertised(own, 0.5, inherited=ETH1)
    assert is_advertised(own, 10, **lost) and own.deadline == 10 + UNLABELLED_SECONDS
    assert not is_advertised(own, own.deadline, **lost)
    assert is_advertised(own, 20, inherited=ETH1, ready=ETH1)
