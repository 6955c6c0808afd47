"""`dsdn web`: serves the page and, read-only, what the debug API says."""

import asyncio
import errno
import ipaddress
from collections.abc import Callable, Collection
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from dsdn_cli.web import page
from dsdn_cli.web.layout import lay_out
from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_ops import health
from dsdn_ops.agents import Agents
from dsdn_ops.trace import trace

MAX_EVENTS = 200


async def serve(app: web.Application, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            address = rpc.join_address(host, port)
            cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise OperationError(f"cannot listen on {address}: {cause}; --listen picks another") from None
        on_ready(f"http://{rpc.join_address(host, runner.addresses[0][1])}/")
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


def build_app(agents: Agents, viewpoint: Agents, host_names: Collection[str]) -> web.Application:
    """The map is the view of one of `viewpoint`. Paths come from their headend, if it is in `agents`."""
    html = page.live_page()

    async def index(request: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def network(request: web.Request) -> web.Response:
        return web.json_response(await _network(viewpoint))

    async def paths(request: web.Request) -> web.Response:
        source, target = request.query.get("source", ""), request.query.get("target", "")
        return web.json_response(await trace(agents, source, target))

    headers = {
        "Content-Security-Policy": f"{page.content_security_policy(live=True)}; frame-ancestors 'none'",
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-store",
    }

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(headers)

    app = web.Application(middlewares=[_guard(host_names), _errors_as_json])
    app.on_response_prepare.append(add_headers)
    app.add_routes([web.get("/", index), web.get("/api/network", network), web.get("/api/paths", paths)])
    return app


def _guard(host_names: Collection[str]) -> Middleware:
    allowed = {"localhost", *(name.lower() for name in host_names)}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site could point a name of its own at this address, and then read the replies.
        try:
            host = request.url.host or ""
        except ValueError:
            host = ""
        if host not in allowed and not _is_address(host):
            raise web.HTTPForbidden(text="This server does not go by that name; --allow-host adds one.\n")
        if request.path != "/" and request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            raise web.HTTPForbidden(text="Other sites may not call this API.\n")
        return await handler(request)

    return guard


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (InputError, OperationError) as error:
        return web.json_response({"error": str(error)}, status=400 if isinstance(error, InputError) else 503)


async def _network(viewpoint: Agents) -> dict[str, Any]:
    agent = await viewpoint.any()
    status, view, log = await asyncio.gather(
        agent.call("GetStatus", health.WHOLE_NETWORK), agent.view(), agent.call("ListEvents")
    )
    others = health.others([status]).values()
    everyone: list[health.Health] = [status, *others]
    positions = {
        node.name: (node.latitude, node.longitude)
        for node in view.nodes
        if node.HasField("latitude") and node.HasField("longitude")
    }
    own = next(node for node in view.nodes if node.name == view.router)
    names = {node.name for node in view.nodes}
    points = lay_out(names, ((link.source, link.target) for link in view.links), positions)
    return {
        "title": f"as seen from {view.router}",
        "facts": [
            ["Algorithm", status.algorithm or own.algorithm.name],
            ["View", status.view_digest[:8]],
            ["Placement", status.placement_digest[:8] or "due"],
        ],
        "settled": status.topology_settled,
        "te_off": view.te_off,
        "problems": [
            f"{each.router}: {problem.text}" for each in everyone for problem in health.problems(each)
        ],
        "warnings": [
            f"{each.router}: {warning.text}" for each in everyone for warning in health.warnings(each)
        ],
        "not_reporting": [each.router for each in others if each.state == health.NOT_REPORTING],
        "unplaced": [[each.router, each.unplaced_bps] for each in everyone if each.unplaced_bps],
        "routers": [_fields(node) | page.point_json(points[node.name]) for node in view.nodes],
        "links": [_fields(link) for link in view.links if link.target in names],
        "events": [_fields(row) for row in log.events[-MAX_EVENTS:]],
    }


def _fields(message: Message) -> dict[str, Any]:
    return MessageToDict(message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)
