"""The page, as one file that loads nothing else."""

import base64
import hashlib
import html
import json
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

from dsdn_cli.web.layout import Position, lay_out
from dsdn_ops.phrases import percent, rate

# In the order in which they need each other.
SCRIPTS = ("common.js", "sources.js", "map.js", "panel.js", "timeline.js", "app.js")
STYLES = ("page.css", "map.css", "panel.css", "timeline.css")


def live_page() -> str:
    """A page that asks the server it came from."""
    return _page("dSDN", None)


def solution_page(solution: Mapping[str, Any], positions: Mapping[str, Position], title: str) -> str:
    """A page that holds all of `solution`, which is what `dsdn solve --json` prints."""
    links, summary = solution["links"], solution["summary"]
    points = lay_out(solution["routers"], ((link["source"], link["target"]) for link in links), positions)
    flows = [*solution["flows"], *solution.get("unreachable", ())]
    offered = summary.get("max_offered_utilisation", 0)
    network = {
        "title": title,
        "facts": [
            ["Algorithm", solution["algorithm"]],
            ["Demand", rate(sum(flow["demand_bps"] for flow in flows))],
            ["Carried", percent(summary["carried"])],
            *([["Busiest link is offered", percent(offered)]] if offered > 1.005 else []),
        ],
        "assumed": [*solution.get("assumed", ()), *solution.get("warnings", ())],
        "routers": [{"name": name, **point_json(points[name])} for name in solution["routers"]],
        "links": [_link_json(index, link) for index, link in enumerate(links)],
    }
    return _page(f"{title} · dSDN", {"network": network, "flows": [_flow_row(flow) for flow in flows]})


def point_json(point: complex) -> dict[str, float]:
    return {"x": round(point.real, 5), "y": round(point.imag, 5)}


def content_security_policy(live: bool) -> str:
    """Only the page's own script and style may run, which are known by their hashes."""

    def allow(source: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"

    policy = f"default-src 'none'; script-src {allow(_script())}; style-src {allow(_style())}"
    return f"{policy}; img-src data:; base-uri 'none'; form-action 'none'" + "; connect-src 'self'" * live


def _link_json(index: int, link: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: link[key] for key in ("source", "target", "capacity_bps", "metric")}
    return {
        **kept,
        "interface": index,
        "up": not link.get("failed"),
        "drained": link.get("drained"),
        "planned_bps": link["load_bps"],
    }


def _flow_row(flow: Mapping[str, Any]) -> list[Any]:
    """A row and not an object, because a large network has a hundred thousand."""
    paths = [[path["weight"], *path["links"]] for path in flow.get("paths", ()) if path["weight"]]
    return [
        flow["source"],
        flow["target"],
        flow["class"],
        flow["demand_bps"],
        flow.get("allocated_bps", 0),
        paths,
    ]


def _page(title: str, saved: Any) -> str:
    return Template(_asset("index.html")).substitute(
        title=html.escape(title),
        policy=content_security_policy(live=saved is None),
        style=_style(),
        script=_script(),
        # With no `<`, no name can end the element that holds it.
        saved=json.dumps(saved, separators=(",", ":")).replace("<", "\\u003c"),
    )


def _script() -> str:
    return "\n".join(['"use strict";', *map(_asset, SCRIPTS)])


def _style() -> str:
    return "\n".join(map(_asset, STYLES))


def _asset(name: str) -> str:
    return (files("dsdn_cli.web") / "assets" / name).read_text(encoding="utf-8")
