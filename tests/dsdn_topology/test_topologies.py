import csv
import json
import re
from dataclasses import replace

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsdn_core.errors import InputError
from dsdn_topology.formats import read_network, to_yaml
from dsdn_topology.formats.reading import MAX_FILE_BYTES
from dsdn_topology.formats.values import clean
from dsdn_topology.network import Demands, Link, Network, Router
from tests.dsdn_topology import samples
from tests.dsdn_topology.samples import LINKS, NAMES, SAVINGS, TOPOLOGIES, links_of
from tests.support import shared_file

each_format = pytest.mark.parametrize("text", TOPOLOGIES.values(), ids=TOPOLOGIES)


@each_format
@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_every_format_however_it_is_saved(read, text, save):
    network = read(save(text))
    assert (network.names, links_of(network)) == (NAMES, LINKS)


@each_format
def test_a_code_page_is_declared_or_given_and_never_guessed(read, text):
    if "ISO-8859-1" not in text:
        with pytest.raises(InputError, match=r"line \d+: .*(code page.*--encoding)"):
            read(text.encode("cp1252"))
    assert read(text.encode("cp1252"), encoding=None if "ISO" in text else "cp1252").names == NAMES


@each_format
def test_our_yaml_loses_nothing(read, text):
    network = read(text)
    again = read(to_yaml(network))
    assert (again, again.notes) == (network, ())


@each_format
def test_no_cut_or_slip_gives_a_traceback(read, text):
    refused = 0
    for at in range(0, len(text), 5):
        for damaged in (text[:at], text[:at] + text[at + 1 :], text[:at] + '[-"<(:,'[at % 7] + text[at:]):
            try:
                read(damaged)
            except InputError as error:
                assert re.match(r".*net, line \d+: \S", str(error))
                refused += 1
    assert refused > 10


def test_names_of_repeats_and_of_the_nameless(read):
    labels = ['"a"', '"a"', '"a-2"', '""', '"a"', '"St Kitts & Nevis &quot;2&quot;"', '"None"']
    nodes = "".join(f"node [ id {n + 5} label {label} ]\n" for n, label in enumerate(labels))
    edges = "edge [ source 5 target 5 ] edge [ source 5 target 6 ] edge [ source 6 target 5 ]"
    network = read(f"graph [ {nodes} {edges} ]")
    assert network.names == ("a", "a-3", "a-2", "n8", "a-4", 'St Kitts & Nevis "2"', "None")
    assert [(link.source, link.target) for link in network.links] == [(0, 1), (1, 0), (1, 0), (0, 1)]
    assert network.interfaces == ("eth1", "eth1", "eth2", "eth2")


def test_what_is_assumed_is_said_once_with_its_flag(read):
    text = "from,to,speed\na,b,1G\nb,c,\nc,d,\n"
    assumed = read(text)
    assert [re.findall(r"--[\w-]+", note) for note in assumed.notes] == [
        ["--column"],
        ["--capacity"],
        ["--positions", "--delay-ms"],
        ["--metric"],
    ]
    assert {(link.capacity_bps, link.metric, link.delay_ms) for link in assumed.links} == {(10**9, 10, 1)}
    places = "name;lat;lon\na;0;0\nb;0;1\nc;0;3\nd;0;3,5\n"
    told = read(text, positions=places, capacity_bps=10**8, metric="distance")
    assert all(note.endswith("(--column)") for note in told.notes)
    assert [(link.capacity_bps, link.metric) for link in told.links[::2]] == [
        (10**9, 111),
        (10**8, 222),
        (10**8, 56),
    ]
    assert [link.metric for link in read(text, capacity_bps=10**8, metric="inverse-capacity").links[::2]] == [
        10,
        100,
        100,
    ]


@pytest.mark.parametrize("text", ["A,B,10G\nB,C,2.5G\n", "A,B,speed,unit\nA,B,10,Gbps\nB,C,2500,Mbit/s\n"])
def test_routers_called_as_columns_are(read, text):
    network = read(text)
    assert (network.names, [link.capacity_bps for link in network.links[::2]]) == (
        ("A", "B", "C"),
        [1e10, 25e8],
    )


def test_a_table_of_directions(read):
    text = "src,dst,bw,igp,srlg\na,b,1G,1,x|y\nb,c,1G,2,\nb,a,2G,3,\nc,b,1G,4,\n"
    network = read(text)
    assert [(link.metric, link.reverse) for link in network.links] == [(1, 2), (2, 3), (3, 0), (4, 1)]
    assert network.links[0].risk_groups == ("x", "y")
    assert read(to_yaml(network)) == network
    assert len(read(text, directed=False).links) == 8


@pytest.mark.parametrize("directed", [False, True])
def test_what_networkx_writes(read, directed):
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_edges_from([("a 😀", "b"), ("a 😀", "b"), ("b", "c")], capacity=1e9, weight=0.5)
    for text in (
        "\n".join(nx.generate_gml(graph)),
        "\n".join(nx.generate_graphml(graph)),
        json.dumps(nx.node_link_data(graph, edges="edges")),
    ):
        network = read(text)
        assert (network.names, len(network.links)) == (("a 😀", "b", "c"), 3 if directed else 6)
        assert {(link.capacity_bps, link.metric) for link in network.links} == {(10**9, 500)}


ENTITIES = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))
BAD = {
    "line 7: the file is truncated": samples.GML[:-2],
    "line 7: unknown router": samples.GML.replace("target 2", "target 9"),
    "line 6: capacity: the rate '-10000000000.0' is negative": samples.GML.replace("Raw ", "Raw -"),
    "line 6: metric: 'NaN' is not a finite": samples.GML.replace("weight 3", "weight NaN"),
    "line 5: the id '1' is already on line 4": samples.GML.replace("id 2", "id 1"),
    "line 1: nested too deeply; the limit is 32 levels": "graph [" + " a [" * 100_000,
    "line 4099: too many routers": "graph [\n" + "node [ id 1 ]\n" * 5000,
    "line 2: XML entity": f'\n<!DOCTYPE g [<!ENTITY e0 "x">{ENTITIES}]><graphml>&e9;</graphml>',
    "line 1: XML entity": '<!DOCTYPE g [<!ENTITY e SYSTEM "file:///etc/hostname">]><graphml>&e;</graphml>',
    "line 2: nested too deeply": "<graphml>\n" + "<a>" * 100_000,
    "line 8: bad XML": samples.GRAPHML[:-30],
    "line 1: nested too deeply": '{"nodes":' + "[" * 100_000,
    "line 4: capacity: 'Infinity' is not a finite": samples.NODE_LINK.replace('"2.5G"', "Infinity"),
    "line 11: truncated: only 3 of the 4 rows": samples.REPETITA.rsplit("edge_3")[0],
    "line 12: unknown router '3'": samples.REPETITA.replace("edge_3 2", "edge_3 3"),
    "line 1: too many nodes;": "NODES 999999999999\nlabel x y\n",
    "line 12: unknown router '011'": samples.SNDLIB.replace("NO 010 )", "NO 011 )"),
    "line 15: unknown node 'on'": samples.CONTAINERLAB.replace("node: NO", "node: on"),
    "line 14: 'NO' uses 'eth1' twice": samples.CONTAINERLAB.replace("e1-2", "eth1"),
    "line 3: ambiguous: 'No' differs from 'NO' on line 2": samples.TABLE.replace("\nNO", "\nNo"),
    "line 3: ambiguous: 'DUCT' differs from 'duct'": "a,b,srlg\nx,y,duct\ny,z,DUCT\n",
    "line 1: ambiguous: this may be the header or a link": "A,B\nB,C\n",
    "line 4098: too many routers": "routers:\n" + "- a\n" * 10**6,
    "line 1: too many nodes; the limit is 4,096": '{"nodes": [' + '{"id": 1},' * 10**5,
    "the limit for a topology with no demands is 16 MiB": "graph [" + " x 1" * 2**22,
    "line 3: only 2 of 4 fields": samples.TABLE[:-7],
    "line 5: unknown key 'metrik'; did you mean 'metric'?": samples.YAML.replace("metric", "metrik"),
    "line 5: unknown router 'Zurich'; did you mean 'Zürich'?": samples.YAML.replace("e: Zü", "e: Zu"),
    "line 1: the file is of version '2'": samples.YAML.replace(": 1\n", ": 2\nregions: []\n"),
    "line 1: the file is empty": "\n",
    "line 1: not a topology": "hello",
    "a zip archive": b"PK\x03\x04",
}


@pytest.mark.parametrize(("message", "content"), BAD.items(), ids=BAD)
def test_errors_name_the_place_and_the_cause(read, message, content):
    with pytest.raises(InputError, match=f"net.*{re.escape(message)}"):
        read(content)


def test_an_endless_file_is_refused():
    with pytest.raises(InputError, match=f"the limit is {MAX_FILE_BYTES >> 20} MiB"):
        read_network("/dev/zero")


def test_a_file_comes_before_an_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    abilene = read_network("Abilene")
    assert (len(abilene.routers), len(abilene.links), abilene.links[0].capacity_bps) == (
        11,
        28,
        9_953_280_000,
    )
    (tmp_path / "abilene").write_text(samples.TABLE, encoding="utf-8")
    assert read_network("abilene").names == NAMES


names = (
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6)
    .map(clean)
    .filter(bool)
)


@settings(max_examples=60)
@given(
    st.lists(names | st.sampled_from(["null", "~", "no", "<<", "1.0"]), min_size=3, max_size=3, unique=True),
    st.integers(1, 10**14),
)
def test_any_name_survives_our_yaml(tmp_path_factory, words, bps):
    a, b, c = words
    routers = Router(a, 1e-7, -180.0, c, True), Router(b, site=c)
    forward = Link(0, 1, bps, 1, 1e-6, 1, (a, b), c, True)
    links = forward, Link(1, 0, 0, 2, 0.0, 0), replace(forward, reverse=None, interface=None)
    network = Network(c, routers, links, Demands.of([0, 1], [1, 0], [0, 1], [bps, 1], (a, b)))
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text(to_yaml(network), encoding="utf-8")
    assert read_network(path) == network


def test_the_zoos_counts():
    expected = shared_file("data/zoo/expected.tsv")
    for row in csv.DictReader(expected.read_text().splitlines(), delimiter="\t"):
        network = read_network(expected.with_name(row["file"]))
        graph = nx.empty_graph(len(network.routers))
        graph.add_edges_from((link.source, link.target) for link in network.links)
        found = len(set(network.names)), len(network.circuits), len(network.circuits) - len(graph.edges)
        edges = int(row["edges"]) - int(row["self_loops"])
        assert found == (int(row["nodes"]), edges, int(row["parallel_edges"])), row["file"]
        assert nx.number_connected_components(graph) == int(row["components"]), row["file"]


def test_containerlabs_own_examples():
    counts = {"frr01": (6, 6), "srl01": (1, 0), "srl02": (2, 2), "clos02": (14, 16), "br01": (4, 3)}
    counts |= {"sros4": (4, 4), "vxlan-sros": (1, 0), "01-linux-nodes": (3, 3), "25-link-vars-ip": (3, 4)}
    for name, expected in counts.items():
        network = read_network(shared_file(f"data/containerlab/{name}.clab.yml"))
        assert (len(network.routers), len(network.circuits)) == expected, name


def test_parallel_edges_in_gml_need_no_multigraph_header(read):
    edges = "".join(f"edge [ source 0 target 1 LinkSpeedRaw {bps} ]" for bps in (1000, 2000))
    network = read(f'graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] {edges} ]')
    assert [link.capacity_bps for link in network.links] == [1000, 1000, 2000, 2000]
