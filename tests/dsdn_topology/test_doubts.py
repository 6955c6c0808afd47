"""Nothing is guessed in silence: a file is read rightly, with a note, or refused with the flag to use."""

import json
import re

import networkx as nx
import pytest

from dsdn_core.errors import InputError
from dsdn_topology.formats import ReadOptions, read_network
from tests.dsdn_topology import samples

G = 10**9
PAIR = "source,target,capacity\na,b,10G\n"
TRIO = "source,target\nx,y\ny,z\n"


def said(network):
    return "\n".join(network.notes)


def rates(network):
    return [(source, target, bps / G) for source, target, _, bps in network.demand_rows()]


def graph(*attributes, **edge):
    nodes = [{"id": n, **each} for n, each in enumerate(attributes or ({}, {}))]
    return json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 1, **edge}]})


def sndlib(*ends):
    links = "".join(f" L{n} ( {a} {b} ) 100 0 0 0 ( )\n" for n, (a, b) in enumerate(ends))
    return f"NODES (\n a\n b\n c\n d\n)\nLINKS (\n{links})\n"


@pytest.mark.parametrize(
    ("columns", "capacity", "metric", "delay_ms", "left_out"),
    [
        ({"Line speed": "400G", "Peak load (Gbps)": 4}, 400, 10, 1, "peak.load"),
        ({"Used bandwidth (Gbps)": 4, "Bandwidth (Gbps)": 40}, 40, 10, 1, "used"),
        ({"Available capacity (Gbps)": 4, "traffic": "2G"}, 10, 10, 1, "traffic"),
        ({"In (Gbps)": 1, "Out (Gbps)": 2, "Gbps": 40}, 40, 10, 1, "out "),
        ({"Utilisation (%)": 40, "portSpeed (G)": 40}, 40, 10, 1, "utilisation"),
        ({"capacity": "1G", "Cost ($)": 900}, 1, 10, 1, "cost"),
        ({"Monthly cost": 900, "OSPF cost": 7, "Cost per Mbps": 2}, 10, 7, 1, "monthly"),
        ({"cost": 900, "IS-IS metric": 7}, 10, 7, 1, "cost"),
        ({"Planned capacity/Gbps": 4, "Ingress (Gbps)": 1}, 4, 10, 1, "ingress"),
        ({"Length (km)": 400, "capacity": "4x100G"}, 400, 10, 2, None),
        ({"distance": "100 miles", "capacity": "2 × 10GE + 100GE"}, 120, 10, 0.804672, None),
        ({"RTT (ms)": 9, "capacity (Gbps)": "10 x 3"}, 30, 10, 4.5, None),
        ({"Latency (usec)": 1500, "capacity": "1e+9"}, 1, 10, 1.5, None),
    ],
)
@pytest.mark.parametrize("form", ["table", "graph"])
def test_headings(read, form, columns, capacity, metric, delay_ms, left_out):
    table = f"from,to,{','.join(columns)}\na,b,{','.join(map(str, columns.values()))}\n"
    network = read(table if form == "table" else graph(**columns))
    link = network.links[0]
    assert (link.capacity_bps, link.metric, link.delay_ms) == (capacity * G, metric, delay_ms)
    assert bool(re.search(f"(?i)left out.*{left_out or ''}", said(network))) == bool(left_out)


def test_column_overrides_a_heading(read):
    text = "Here,There,capacity,Pipe (Gbps),Preference\na,b,1G,40,7\n"
    columns = ("source", "here"), ("target", "2"), ("capacity", "pipe"), ("metric", "Preference")
    network = read(text, columns=(*columns[:1], ("target", "There"), *columns[2:]))
    assert (network.links[0].capacity_bps, network.links[0].metric) == (40 * G, 7)
    assert "'Pipe (Gbps)' as capacity, 'Preference' as metric; left out 'capacity'" in said(network)
    assert read("a,b,7,40G\n", columns=(("metric", "3"), ("capacity", "4"))).links == network.links
    assert read(graph(load_gbps=3), columns=(("capacity", "load_gbps"),)).links[0].capacity_bps == 3 * G
    assert read("from,to,speed,qty\na,b,10G,4\n", columns=(("count", "qty"),)).links[0].capacity_bps == 40 * G


@pytest.mark.parametrize("word", ["-", "--", "none", "N/A", "#N/A", "null", "—", "?", "nan", "[]"])
def test_a_placeholder_is_no_name(read, word):
    network = read(f"source,target,srlg,interface\na,b,{word},-\na,c,duct;{word.strip('[]')},-\n")
    assert [(link.risk_groups, link.interface) for link in network.links[::2]] == [
        ((), None),
        (("duct",), None),
    ]
    assert read(graph(srlg=word)).links[0].risk_groups == ()


def test_separators_in_a_cell(read):
    text = "source,target,srlg\na,b,{}\nb,c,duct 8\n"
    assert read(text.format("duct 7")).links[0].risk_groups == ("duct 7",)
    assert read(text.format("11 12"), cell_separator=" ").links[0].risk_groups == ("11", "12")
    assert read(text.format('"Elm, north"'), cell_separator="").links[0].risk_groups == ("Elm, north",)


def test_direction(read):
    each_way = sndlib("ab", "ba", "bc", "cb")
    assert [link.reverse for link in read(each_way).links] == [1, 0, 3, 2]
    assert "--undirected" in said(read(each_way))
    assert len(read(each_way, directed=False).links) == 8
    parallel = read(sndlib("ab", "bc", "cd", "da", "ba"))
    assert len(parallel.links) == 10 and "as on line 12, made a parallel link" in said(parallel)
    unmarked = "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] edge [ source 1 target 0 ] ]"
    assert "--directed" in said(read(unmarked))
    assert len(read(unmarked, directed=True).links) == 2


def test_coordinates(read):
    def places(*points, **options):
        nodes = ({"pos": point} if isinstance(point, list) else point for point in points)
        return [(each.latitude, each.longitude) for each in read(graph(*nodes), **options).routers]

    nowhere = [(None, None)] * 2
    assert places([5.5, 60], [200, 30]) == places([0.1, 0.9], [-0.4, 0.2]) == nowhere
    assert places({"lat": 10, "lon": 10}, {"lat": 310, "lon": 500}) == nowhere
    assert places([5.5, 60], [10, 59]) == [(60, 5.5), (59, 10)]
    assert places([5.5, 60], [10, 59], coordinates="plane") == nowhere
    assert places({"lat": -122, "lon": 47}, {}, coordinates="swapped")[0] == (47, -122)


@pytest.mark.parametrize(
    ("text", "capacity", "metric"),
    [
        ("San+Jose,+CA1 Reno,+NV2 3\nReno,+NV2 San+Jose,+CA1 3\n", 10, 3),
        ("# a comment\n0   1\t3 # more\n", 10, 3),
        ('"New York" b 4x10G 3\n', 40, 3),
        ("# from to cost speed\na b 3 1G\n", 1, 3),
        ("a b {'weight': 3, 'capacity': '1G'}\n", 1, 3),
        ("| from | to | cost |\n|---|---|---|\n| a | b | 3 |\n", 10, 3),
        ("from,to,cost\nfrom,to,cost\na,b,3\nTotal,Total,3\n", 10, 3),
    ],
)
def test_edge_lists(read, text, capacity, metric):
    assert [(link.capacity_bps, link.metric) for link in read(text).links] == [(capacity * G, metric)] * 2


def test_rocketfuels_latencies_are_delays(tmp_path):
    (path := tmp_path / "latencies.intra").write_text("a b 7\nb a 7\n")
    assert [(link.delay_ms, link.metric) for link in read_network(path).links] == [(7, 10)] * 2


@pytest.mark.parametrize(
    ("label", "gbps"),
    [("10GbE x2", 20), ("OC-48x2", 4.97664), ("155M - 10Gbps", 10), ("1G+10G", 11), ("2.5 GB/s", 2.5)],
)
def test_speeds_in_labels(read, label, gbps):
    assert read(graph(LinkLabel=label, LinkType="E1")).links[0].capacity_bps == round(gbps * G)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Hour,from,to,Gbps\nMon,0,x,y,6\nMon,0,y,x,1\nMon,1,x,y,2\nMon,1,y,x,3\nTue,0,x,y,1\nTue,0,y,x,2\n",
        "Zeit,from,to,Gbps\n1:00,x,y,6\n1:00,y,x,1\n2:00,x,y,2\n2:00,y,x,3\n3:00,x,y,1\n3:00,y,x,2\n",
        "from,to,Jan,Feb,Mar,Peak\nx,y,6G,2G,1G,6G\ny,x,1G,3G,2G,3G\n",
        "Gbps\n08:00,x,y\nx,,6\ny,1,\n09:00,x,y\nx,,2\ny,3,\n10:00,x,y\nx,,1\ny,2,\n",
    ],
)
def test_demands_over_time(read, text):
    assert "at 3 times; took each demand's peak" in said(read(TRIO, text))
    for rule, there, back in (None, 6, 3), ("mean", 3, 2), ("busiest", 6, 1):
        assert rates(read(TRIO, text, over_time=rule)) == [("x", "y", there), ("y", "x", back)]


def test_a_file_for_each_time(tmp_path):
    (tmp_path / "net").write_text(TRIO)
    (days := tmp_path / "days").mkdir()
    for day in range(1, 21):
        (days / f"{day}.csv").write_text(f"from,to,rate\nx,y,{day}G\n" + "y,z,5G\n" * (day == 3))

    def read(demands, rule=None):
        return read_network(tmp_path / "net", demands, ReadOptions(over_time=rule))

    assert rates(read(days)) == rates(read(days / "*.csv")) == [("x", "y", 20), ("y", "z", 5)]
    assert said(read(days)).count("as rate") == 1
    assert rates(read(days, "p95")) == [("x", "y", 19)]
    assert rates(read([days / "1.csv", days / "2.csv"], str(days / "1.csv"))) == [("x", "y", 1)]


def test_a_matrixs_orientation(read):
    text = "Gbps,x,y\nx,,4\n"
    assert rates(read(TRIO, text, matrix="from-columns")) == [("y", "x", 4)]
    assert rates(read(TRIO, text, matrix="symmetric")) == [("x", "y", 4), ("y", "x", 4)]
    assert "rows as sources" in said(read(TRIO, text.replace("Gbps", "From\\To (Gbps)")))


def test_demands_by_a_graphs_ids(read):
    named = graph({"name": "p"}, {"name": "q"})
    assert rates(read(named, "1,0,2G\n")) == rates(read(named, "Gbps,0,1\n1,2,\n")) == [("q", "p", 2)]
    assert "'1' for 'q'" in said(read(named, "1,0,2G\n"))
    assert rates(read(graph({"name": "1"}, {"name": "0"}), "1,0,2G\n")) == [("1", "0", 2)]
    for demands in {"1": {"0": 2}}, [{"source": 1, "target": 0, "value": 2}], [["q", "p", 2]]:
        text = json.dumps(json.loads(named) | {"graph": {"demands": demands}})
        assert rates(read(text, demand_unit=G)) == rates(read(named, text, demand_unit=G)) == [("q", "p", 2)]


def test_what_networkx_lays_out_is_no_place(read):
    drawn = nx.random_geometric_graph(8, 0.9, seed=1)
    assert {each.latitude for each in read(json.dumps(nx.node_link_data(drawn, edges="edges"))).routers} == {
        None
    }


STOPS = [
    ("line 4: .*--directed.*--undirected", "from,to\nx,y\ny,x\ny,z\n", None, {}),
    ("line 10: .*--directed.*--undirected", sndlib("ab", "ba", "bc"), None, {}),
    ("line 1: .*--column capacity='speed'", "from,to,speed,capacity\nx,y,1G,2G\n", None, {}),
    ("line 1: .*--column capacity=KEY", graph(speed="1G", capacity="2G"), None, {}),
    ("line 1: .*--column capacity='Pipe'", "from,to,Pipe\nx,y,1G\n", None, {}),
    ("line 1: .*may be a price.*--column metric=none", "from,to,Cost (ZAR)\nx,y,1\n", None, {}),
    ("line 1: .*no unit of delay", "from,to,Delay (ticks)\nx,y,1\n", None, {}),
    ("line 1: .*multiples of a unit", "from,to,Capacity (x10G)\nx,y,4\n", None, {}),
    ("line 1: .*runs one way.*--directed", "from,to,direction\nx,y,One-way\n", None, {}),
    ("line 1: .*--column count='members'", "from,to,speed,members\nx,y,1G,4\n", None, {}),
    ("line 1: .*--column metric=3", "x y 1 2\ny z 1 2\n", None, {}),
    (
        "line 3: 4 fields, but line 1 has 3",
        "x y 1\ny z 1\nNew York z 1\nz w 1\n".replace("z w 1\n", ""),
        None,
        {},
    ),
    ("line 2: .*--cell-separator space", "from,to,srlg\nx,y,11 12\n", None, {}),
    ("line 3: .*--cell-separator '/'", "from,to,srlg\nx,y,east\ny,z,east/west\n", None, {}),
    ("line 4: .*one router or 2", TRIO + "z,x;y\n", None, {}),
    ("line 4: .*begin a comment", TRIO + "#x,z\n", None, {}),
    ("line 4: .*'#REF!'", TRIO + "#REF!,z\n", None, {}),
    ("line 4: a router is missing", TRIO + "TBD,z\n", None, {}),
    ("line 3: a second table", PAIR + "source,target,demand\na,b,1G\n", None, {}),
    ("line 2: .*each of its parts a unit", "from,to,speed\nx,y,10+10G\n", None, {}),
    ("--coordinates swapped", graph({"lat": -122, "lon": 47}, {"lat": -74, "lon": 40}), None, {}),
    ("--coordinates plane", graph(*({"lat": north, "lon": 100} for north in (1, 2, 477))), None, {}),
    ("line 1: .*--matrix from-columns", TRIO, "to\\from,x,y\nx,,1\n", {}),
    ("line 2: .*--matrix from-columns", TRIO, "Rows are destinations\n,x,y\nx,,1\n", {}),
    ("line 1: .*--matrix symmetric", TRIO, ",x,y,z\nx,,1,2\ny,,,3\nz,,,\n", {}),
    ("line 1: .*list or a matrix", graph({}, {}, {}), "0,1,2\n1,0,2\n2,1,0\n", {}),
    ("line 1: .*an amount, not a rate", TRIO, "from,to,Volume (GB)\nx,y,1\n", {}),
    ("line 1: .*--column rate='avg'", TRIO, "from,to,avg,peak\nx,y,1G,2G\n", {}),
    ("line 1: .*--column rate='rate'", TRIO, "from,to,rate,critical\nx,y,1G,1\n", {}),
    ("--directed cannot apply", samples.YAML, None, {"directed": True}),
    ("--undirected cannot apply", samples.REPETITA, None, {"directed": False}),
    ("--demand-unit cannot apply", PAIR, None, {"demand_unit": G}),
    ("--demand-unit cannot apply.*Mbit/s", samples.SNDLIB, None, {"demand_unit": G}),
    ("--capacity-unit cannot apply.*Gbit/s", samples.TABLE, None, {"capacity_unit": 1000}),
    ("--metric distance cannot apply", PAIR, None, {"metric": "distance"}),
    ("--column metric cannot apply", PAIR, None, {"columns": (("metric", "igp"),)}),
    ("--over-time cannot apply", PAIR, "a,b,1G", {"over_time": "mean"}),
    ("--matrix cannot apply", PAIR, "a,b,1G", {"matrix": "symmetric"}),
    ("--sheet cannot apply", PAIR, None, {"sheet": "Links"}),
    ("Graphviz", "digraph wan {\n a -> b\n}\n", None, {}),
    ("Pajek", '*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n', None, {}),
    ("GEXF", '<?xml version="1.0"?>\n<gexf><graph/></gexf>', None, {}),
    ("CAIDA", "1|2|-1\n2|3|0\n", None, {}),
    ("Cytoscape", '{"elements": {"nodes": []}}', None, {}),
    ("netlab", "provider: clab\nnodes: [a, b]\nlinks: [a-b]\n", None, {}),
    ("Excel 97", b"\xd0\xcf\x11\xe0", None, {}),
    ("TOTEM", PAIR, "<?xml version='1.0'?><IntraTM/>", {}),
]


@pytest.mark.parametrize(
    ("message", "topology", "demands", "options"), STOPS, ids=[each[0] for each in STOPS]
)
def test_a_doubt_stops_the_reading(read, message, topology, demands, options):
    with pytest.raises(InputError, match=message):
        read(topology, demands, **options)


def test_a_default_that_no_link_needs_is_said(read):
    assert "--capacity changed nothing" in said(read(PAIR, capacity_bps=G))
