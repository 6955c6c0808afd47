"""FRR's databases, as FRR 8.4 printed them for the routers of tests/network/frr_routers.py."""

import re
from pathlib import Path

import pytest

from dsdn_core.errors import InputError
from tests.dsdn_topology.samples import SAVINGS

ISIS, OSPF = ((Path(__file__).parent / f"data/frr-{name}.txt").read_text() for name in ("isis", "ospf"))
ISIS_NAMES = {"oslo-core-router-1": "a", "bergen": "b", "bodo": "c", "alta": "d"}
OSPF_NAMES = {f"10.255.0.{number}": name for number, name in enumerate("abcd", 1)}
BARE_ISIS = ISIS[ISIS.index("Area t") :]


def summary(network, names):
    """The drained routers, and each link's ends, Gbit/s, and metrics there and back. The LAN is `l`."""
    short = [names.get(name, "l") for name in network.names]
    links = [network.links[circuit[0]] for circuit in network.circuits]
    return [name for name, router in zip(short, network.routers, strict=True) if router.drained], sorted(
        (
            short[each.source] + short[each.target],
            each.capacity_bps / 1e9,
            each.metric,
            network.links[each.reverse].metric,
        )
        for each in links
    )


def wanted(overloaded_metric):
    lan = [("bl", 1, 4, 1), ("cl", 1, 5, 1), ("dl", 1, overloaded_metric, 1)]
    return ["d"], [("ab", 10, 20, 21), ("ab", 100, 10, 11), ("ac", 1, 30, 40), *lan]


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
@pytest.mark.parametrize(
    ("text", "names", "metric"),
    [(ISIS, ISIS_NAMES, 6), (BARE_ISIS, ISIS_NAMES, 6), (OSPF + OSPF, OSPF_NAMES, 65534)],
    ids=["isis", "bare", "ospf"],
)
def test_a_database_however_it_is_saved(read, text, names, metric, save):
    network = read(save("r1# show it\n" + text), capacity_bps=10**9)
    assert summary(network, names) == wanted(metric)
    assert network.links[0].delay_ms == 2.5


def test_a_link_that_one_end_has_withdrawn(read):
    text = re.sub(r".*0001.00 \(Metric: 11\)\n(    .*\n)*", "", ISIS)
    network = read(text, capacity_bps=10**9)
    assert summary(network, ISIS_NAMES)[1][:2] == [("ab", 10, 20, 21), ("ac", 1, 30, 40)]
    assert "left out 1 link that only one end lists" in network.notes[0]


def test_a_dead_routers_lsp_lingers(read):
    text = re.sub(r".*Reachability: 0000.0000.0001.00.*\n(    .*\n)*", "", ISIS)
    assert read(text).names[:3] == ("bergen", "bodo", "alta")
    with pytest.raises(InputError, match=r"ambiguous.*show isis hostname"):
        read(text[text.index("Area t") :])


def test_a_lan_of_two_is_a_link(read):
    text = OSPF.replace("Advertising Router: 10.255.0.4", "LS age: 3600\nAdvertising Router: 10.255.0.4")
    text = re.sub(r"LS Type: router-LSA(\n.*\n *LS age: 3600)", r"\1", text)
    assert summary(read(text, capacity_bps=10**9), OSPF_NAMES)[1][-1] == ("bc", 1, 5, 6)


@pytest.mark.parametrize("text", [ISIS, OSPF], ids=["isis", "ospf"])
def test_a_cut_is_refused_or_said(read, text):
    whole = read(text)
    for at in range(400, len(text), 97):
        try:
            network = read(text[:at])
        except InputError as error:
            assert re.match(r".*net, line \d+: \S", str(error))
        else:
            # OSPF's text has no count of LSAs, so the last router of a LAN can go unnoticed.
            missing = set(whole.names) - set(network.names) - {"10.255.0.4", "LAN 10.1.4.4"}
            assert not missing or "left out" in " ".join(network.notes)
