"""One network in every format: Zürich to NO at 10G with metric 3, and NO to 010 at 2.5G with metric 7."""

GML = """\
graph [
  label "net"
  node [ id 0 label "Zürich" ]
  node [ id 1 label "NO" ]
  node [ id 2 label "010" ]
  edge [ source 0 target 1 weight 3 LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 2 weight 7 LinkLabel "Lit [fibre, 2.5 Gbps" ]
]
"""
GRAPHML = """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d0" for="node" attr.name="label"/><key id="d1" for="edge" attr.name="capacity"/>
<key id="d2" for="edge" attr.name="weight"><default>3</default></key>
<graph edgedefault="undirected">
<node id="0"><data key="d0">Zürich</data></node><node id="NO"/><node id="2"><data key="d0">010</data></node>
<edge source="0" target="NO"><data key="d1">10G</data></edge>
<edge source="NO" target="2"><data key="d1">2.5G</data><data key="d2">7</data></edge>
</graph></graphml>
"""
NODE_LINK = """\
{"directed": false, "graph": {},
 "nodes": [{"id": "Zürich"}, {"id": 1, "name": "NO"}, {"id": "010"}],
 "links": [{"source": "Zürich", "target": 1, "capacity_gbps": 10, "weight": 3},
\t{"source": 1, "target": "010", "capacity": "2.5G", "weight": 7}]}
"""
REPETITA = """\
NODES 3
label x y
Zürich 0.0 0.0
NO 0.0 0.0
010 0.0 0.0

EDGES 4
label src dest weight bw delay
edge_0 0 1 3 10000000 1000
edge_1 1 0 3 10000000 1000
edge_2 1 2 7 2500000 1000
edge_3 2 1 7 2500000 1000
"""
SNDLIB = """\
?SNDlib native format; type: network; version: 1.0
META (
  unit = MBITPERSEC
)
NODES (
  Zürich ( 300 400 )
  NO ( 10 20 ) () ()
  010 ( 30 40 )
)
LINKS (
  L1 ( Zürich NO ) 10000.00 0.00 3.00 0.00 ( )
  L2 ( NO 010 ) 0.00 0.00 7.00 50.00 ( 1000.00 30.00 2500.00 120.00 )  # to be bought
)
DEMANDS (
  D1 ( Zürich 010 ) 1 1200.50 UNLIMITED
  D2 ( 010 NO ) 1 300.00 UNLIMITED
)
ADMISSIBLE_PATHS (
)
"""
SNDLIB_XML = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0"><meta><unit>GBITPERSEC</unit></meta>
<networkStructure><nodes><node id="Zürich"/><node id="NO"/><node id="010"/></nodes><links>
<link id="L1"><source>Zürich</source><target>NO</target><routingCost>3</routingCost>
<preInstalledModule><capacity>10</capacity></preInstalledModule></link>
<link id="L2"><routingCost>7</routingCost><source>NO</source><target>010</target>
<additionalModules><addModule><capacity>2.5</capacity></addModule></additionalModules></link>
</links></networkStructure><demands>
<demand id="D1"><source>Zürich</source><target>010</target><demandValue>1.2005</demandValue></demand>
<demand id="D2"><source>010</source><target>NO</target><demandValue>0.3</demandValue></demand>
</demands></network>
"""
CONTAINERLAB = """\
name: net
topology:
  groups:
    sidecars: {kind: linux, network-mode: "container:NO"}
  nodes:
    zurich: {labels: {dsdn.name: Zürich}}
    NO:
    010: {kind: linux}
    agent: {group: sidecars}
  links:
    - endpoints: ["zurich:eth1", "NO:eth1"]
      vars: {capacity: "${NO_SUCH_VARIABLE:=10G}", metric: [3, 3]}
    - endpoints: ["zurich:eth2", "host:outside"]
    - type: veth
      endpoints: [{node: NO, interface: e1-2}, {node: 010, interface: 1/1/c1}]
      vars: {capacity: 2.5G, metric: 7}
"""
TABLE = """\
source,target,capacity (Gbit/s),metric
Zürich,NO,10,3
NO,010,2.5,7
"""
YAML = """\
version: 1
defaults: {capacity: 10G}
routers: [Zürich, NO, {name: 010}]
links:
  - {source: Zürich, target: NO, metric: 3}
  - [NO, 010, 2.5G, 7]
demands:
  - {source: Zürich, target: 010, rate: 1200.5M}
  - [010, NO, 300M]
"""
TOPOLOGIES = {
    "gml": GML,
    "graphml": GRAPHML,
    "node-link": NODE_LINK,
    "repetita": REPETITA,
    "sndlib": SNDLIB,
    "sndlib-xml": SNDLIB_XML,
    "containerlab": CONTAINERLAB,
    "table": TABLE,
    "yaml": YAML,
}
NAMES = ("Zürich", "NO", "010")
LINKS = [(0, 1, 10**10, 3, 1), (1, 0, 10**10, 3, 0), (1, 2, 25 * 10**8, 7, 3), (2, 1, 25 * 10**8, 7, 2)]
DEMANDS = [("Zürich", "010", "default", 1_200_500_000), ("010", "NO", "default", 300_000_000)]

SAVINGS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "spaces": lambda text: ("\n" + text.replace("\n", "  \n \n")).encode(),
    "decomposed": lambda text: text.replace("ü", "u\u0308", 1).encode(),
}


def links_of(network):
    return [
        (each.source, each.target, each.capacity_bps, each.metric, each.reverse) for each in network.links
    ]
