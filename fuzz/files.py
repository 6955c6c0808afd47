"""The files that people write. Each is read, or refused with an InputError."""

import contextlib
from dataclasses import replace

from dsdn_agent.config import AgentConfig
from dsdn_core.config import load_config
from dsdn_core.errors import InputError
from dsdn_core.policies.model import decode_policies, load_policies
from dsdn_sim.simulator.delays import read_delays
from dsdn_sim.simulator.scenario import read_scenario
from dsdn_topology.formats import read_network, to_yaml
from dsdn_topology.solving import problem_of
from fuzz.inputs import as_file
from fuzz.targets import Target
from te_solver import Demands, solve

_LINKS = b"source,target,capacity,metric\nA,B,10G,5\nB,C,OC-192c,7\n"
_SNDLIB = b"""?SNDlib native format; type: network; version: 1.0
NODES (\n A ( 1.0 2.0 )\n B ( 3.0 4.0 )\n)
LINKS (\n L1 ( A B ) 40.0 0.0 1.0 0.0 ( 10.0 1.0 )\n)
DEMANDS (\n D1 ( A B ) 1 5.0 UNLIMITED\n)
"""
_TOPOLOGIES = [
    _LINKS,
    _SNDLIB,
    b"""graph [ node [ id 0 label "A" Latitude 1.5 Longitude 2 ] node [ id 1 label "B&amp;" ]
edge [ source 0 target 1 LinkLabel "10 Gbps" LinkSpeedRaw 1.0E10 ] ]""",
    b"""<graphml><key id="d" for="edge" attr.name="capacity"/><graph edgedefault="undirected">
<node id="A"/><node id="B"/><edge source="A" target="B"><data key="d">1G</data></edge></graph></graphml>""",
    b"""<network><networkStructure><nodes><node id="A"><coordinates><x>1</x><y>2</y></coordinates></node>
<node id="B"/></nodes><links><link id="L"><source>A</source><target>B</target></link></links>
</networkStructure></network>""",
    b"""NODES 2\nlabel x y\nA 0 0\nB 1 1\n\nEDGES 2\nlabel src dest weight bw delay
e0 0 1 10 1000 5\ne1 1 0 10 1000 5\n""",
    b"A B 2.5\nB A 2.5\nB C 4\nC B 4\n",
    b"from,to,Port speed,Length (km),srlg,Load (Gbps)\nA,B,4x100G,90,-,3\n",
    b'{"nodes": [{"id": "A"}, {"id": "B"}], "links": [{"source": "A", "target": "B", "capacity": 1e9}]}',
    b"""name: lab\ntopology:\n  nodes:\n    A: {kind: linux}\n    B: {kind: linux}
  links:\n    - endpoints: ["A:eth1", "B:eth1"]\n      vars: {capacity: 10G, metric: [10, 20]}\n""",
    b"""routers: [{name: A, site: x, latitude: 1, longitude: 2}, B]
links:\n  - {source: A, target: B, capacity: 2.5G, risk_groups: [duct]}
demands:\n  - {source: B, target: "site:x", rate: 5M, class: realtime}\n""",
]
_DEMANDS = [
    _SNDLIB,
    b"source,target,Mbit/s,class\nA,B,5.5,realtime\nC,A,1e3,default\n",
    b"Gbit/s;A;B;C\nA;;1,5;2\nB;3;;4\nC;0;1;\n",
    b"time,from,to,rate\n08:00,A,B,1G\n09:00,A,B,2G\n",
    b"DEMANDS 1\nlabel src dest bw\nd0 0 2 500\n",
]
_CONFIG = b"""router_id: A\ninsecure: true\nlisten: "[::]:9350"\nrouter: {platform: eos, password: secret}
interfaces:\n  eth1: {metric: 5, capacity_bps: 10G, neighbor: "127.0.0.1:1", risk_groups: [duct]}
labels: {encoding: plain}\nte: {headroom: 0.1, solver: "unix:/s"}\nprefixes: {static: [10.0.0.0/8]}
classes: [{name: gold, dscp: [46]}, {name: default}]\ndemand: {static: [{target: B, bps: 5M, class: gold}]}
"""
_POLICIES = b"""version: 1\npolicies:
  - {name: a, match: {from: A, to: [B, C], class: default}, avoid: {routers: B, tags: [t]}, otherwise: drop}
  - {name: b, disjoint_from: a, via: [B], max_delay_ms: 4, cost: {delay: 1}, give_up: [via], weight: 2}
  - {name: c, symmetric: true, only: {all_tags: t}, max_link_loss: 0.01, match: {prefix: 10.0.0.0/8}}
"""
_SCENARIO = b"""version: 1\nevents:
  - {at_s: 0, action: fail, router: B, silent: true}\n  - {at_s: 1, action: degrade, link: [A, B], to: 0.25}
  - {at_s: 2, action: demand, scale: 1.5, source: A}\n  - {at_s: 3, action: repair, router: B}\n"""
_DELAYS = [
    b"version: 1\nhop_ms: [1, 2]\ncompute_ms: [10]\n",
    b"""{"events": [{"kind": "topology", "text": "A down", "origin": "A", "router": "C",
"propagateMs": 1, "repairMs": 2, "computeMs": 3, "programMs": 4}]}""",
]
_TRIANGLE = as_file("triangle.csv", _LINKS)
_NETWORK = read_network(_TRIANGLE)


def _topology(data: bytes) -> None:
    """What is read must also survive `dsdn convert`."""
    try:
        network = read_network(as_file("topology", data))
    except InputError:
        return
    again = read_network(as_file("converted.yaml", to_yaml(network).encode()))
    assert (again.names, len(again.links)) == (network.names, len(network.links))


def _demands(data: bytes) -> None:
    with contextlib.suppress(InputError):
        read_network(_TRIANGLE, as_file("demands", data))


def _config(data: bytes) -> None:
    with contextlib.suppress(InputError):
        load_config(as_file("agent.yaml", data), AgentConfig)


def _policies(data: bytes) -> None:
    """What is read must also survive the Solve RPC, and be solved."""
    try:
        rules = load_policies(as_file("policies.yaml", data))
    except InputError:
        return
    assert decode_policies(rules.encoded).policies == rules.policies
    problem = problem_of(read_network(_TRIANGLE), rules=rules)
    solve(replace(problem, demands=Demands.of([0, 0, 1, 2], [1, 2, 0, 0], [10**9] * 4, 3)), threads=1)


def _scenario(data: bytes) -> None:
    with contextlib.suppress(InputError):
        read_scenario(as_file("scenario.yaml", data), _NETWORK)


def _delays(data: bytes) -> None:
    with contextlib.suppress(InputError):
        read_delays(as_file("delays", data), _NETWORK)


TOPOLOGY = Target(_topology, _TOPOLOGIES)
DEMANDS = Target(_demands, _DEMANDS)
CONFIG = Target(_config, [_CONFIG])
POLICIES = Target(_policies, [_POLICIES])
SCENARIO = Target(_scenario, [_SCENARIO])
DELAYS = Target(_delays, _DELAYS)
