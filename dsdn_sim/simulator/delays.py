"""How long each step takes. Nothing is timed, so that the same input gives the same output."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import Field

from dsdn_core.config import Section, load_config
from dsdn_core.text import Source, read_source
from dsdn_topology.network import Network

_MAX_FILE_BYTES = 64 << 20
_MAX_MS = 3_600_000

# One is drawn at random each time.
Samples = Annotated[tuple[Annotated[float, Field(ge=0, le=_MAX_MS)], ...], Field(min_length=1)]
Ratio = Annotated[float, Field(ge=0, le=10**6)]


class CentralRatios(Section):
    """A central controller's times over dSDN's default ones. These are B4's, from §5.1.1 of the paper."""

    propagate: Ratio = 20
    compute: Ratio = round(1 / 1.35, 2)
    program: Ratio = 1000


class Delays(Section):
    version: Literal[1] = 1
    # The first three hold for every system. From a loss of carrier until the forwarder takes a bypass,
    # and until the router tells the others.
    failover_ms: Samples = (1,)
    detect_ms: Samples = (2, 3, 5)
    # From a link's return until its adjacency is up.
    adjacency_ms: Samples = (100, 150, 200)
    # An agent's time to relay an NSU. The link's own delay is added.
    hop_ms: Samples = (0.5, 1, 2)
    # From hearing of a failure until the repaired paths are programmed.
    repair_ms: Samples = (5, 8, 12)
    # Left out, it grows with the flows: see `sized`.
    compute_ms: Samples | None = None
    program_ms: Samples = (8, 12, 16)
    # From hearing of a change until an IGP's new routes are in the FIB.
    igp_ms: Samples = (120,)
    igp_hop_ms: Samples = (0.5, 1, 2)
    # How long a failure stands, and so how much a loss that outlasts convergence counts.
    horizon_s: Annotated[float, Field(ge=0, le=10**6)] = 60
    central: CentralRatios = CentralRatios()

    def sized(self, flows: int) -> "Delays":
        typical = 10 + 0.003 * flows
        samples = tuple(round(typical * spread, 1) for spread in (0.8, 1, 1.3))
        return self.model_copy(update={"compute_ms": self.compute_ms or samples})


def read_delays(path: Path, network: Network) -> Delays:
    """Reads our YAML, or what `dsdn show events --json` printed."""
    source = read_source(path, _MAX_FILE_BYTES)
    if not (source.text.lstrip().startswith("{") and '"events"' in source.text):
        return load_config(path, Delays)
    try:
        events = json.loads(source.text)["events"]
    except json.JSONDecodeError as error:
        raise source.error(error.lineno, f"bad JSON: {error.msg}") from None
    except (RecursionError, KeyError, ValueError):
        raise source.error(1, "expected the output of `dsdn show events --json`") from None
    return measured_delays(source, events, network)


def measured_delays(source: Source, events: Any, network: Network) -> Delays:
    rows = [row for row in events if isinstance(row, dict)] if isinstance(events, list) else []
    rows = [{key.replace("_ms", "Ms"): value for key, value in row.items()} for row in rows]
    # A link that comes up waits for a whole sync, which is not what a failure takes.
    rows = [row for row in rows if row.get("kind") == "topology"]
    rows = [row for row in rows if str(row.get("text")).endswith(" down")] or rows

    def samples(key: str) -> list[float]:
        values = [row[key] for row in rows if key in row]
        if not all(isinstance(value, int | float) and abs(value) <= _MAX_MS for value in values):
            raise source.error(None, f"a `{key}` is not a finite number of milliseconds")
        # Clocks that disagree can make a time negative.
        return [round(max(value, 0), 3) for value in values]

    found = {f"{step}_ms": samples(f"{step}Ms") for step in ("repair", "compute", "program")}
    if not (found["compute_ms"] and found["program_ms"]):
        raise source.error(
            None, "no change of topology was timed; cut a link with `dsdn lab link A B down` first"
        )
    graph = nx.Graph((network.names[link.source], network.names[link.target]) for link in network.links)
    timed = [row for row in rows if "propagateMs" in row]
    hops = (_hops(graph, str(row.get("origin")), str(row.get("router"))) for row in timed)
    found["hop_ms"] = [round(ms / n, 3) for ms, n in zip(samples("propagateMs"), hops, strict=True) if n]
    return Delays.model_validate({key: sorted(values) for key, values in found.items() if values})


def _hops(graph: Any, origin: str, router: str) -> int:
    """Zero where the routers are not those of this network."""
    try:
        return int(nx.shortest_path_length(graph, origin, router))
    except nx.NetworkXException:
        return 0
