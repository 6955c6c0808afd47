"""What the router tells by gNMI."""

import contextlib
from collections.abc import Mapping

import grpc
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.config import AgentConfig
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree
from dsdn_agent.local_state import openconfig, paths
from dsdn_agent.model.local import Interface
from dsdn_agent.platform import kernel_has
from dsdn_agent.preflight.hops import Ports
from dsdn_agent.preflight.report import ROUTER_ERRORS, Report
from dsdn_agent.statedb.own_links import needed_mtu
from dsdn_core import rpc
from dsdn_core.text import some

_ENCODINGS = ("PROTO", "JSON_IETF", "JSON")
_MOST_MODELS = 1000


async def check_state(config: AgentConfig, report: Report) -> Ports:
    seconds, nothing = config.router.ack_timeout_s, Ports({}, {})
    if not await _check_capabilities(seconds, report):
        return nothing
    try:
        listed = await _read_interfaces(seconds, report)
    except ROUTER_ERRORS as error:
        report.failed("interfaces", error, "openconfig")
        return nothing
    ports = {name: each for name, each in listed.items() if not each.loopback and not config.ignores(name)}
    if not ports:
        report.add("interfaces", "missing", "the router lists no port in OpenConfig", "openconfig")
        return nothing
    up = {name: each for name, each in ports.items() if each.up}
    report.add("interfaces", "ok" if up else "warning", f"{len(up)} of {len(ports)} are up")
    _check_ports(config, listed, up, report)
    neighbors: Tree = {}
    if not report.platform.profile.kernel_routing:
        _check_mtu(config, up, report)
        with contextlib.suppress(*ROUTER_ERRORS):
            neighbors = await gnmi.first_state(report.platform, gnmi.on_change(paths.NEIGHBORS), seconds)
    return Ports(up or ports, neighbors)


async def _read_interfaces(seconds: float, report: Report) -> dict[str, Interface]:
    platform, required = report.platform, gnmi.on_change(paths.REQUIRED)
    optional = gnmi.each_on_change(paths.state_paths(platform.profile))
    refused: dict[str, str] = {}
    try:
        tree = await gnmi.first_state(platform, gnmi.joined(required, optional), seconds)
    except grpc.aio.AioRpcError as error:
        if not gnmi.is_refusal(error):
            raise
        refused = await gnmi.refusals(platform, required, optional, seconds)
        rest = {name: each for name, each in optional.items() if name not in refused}
        tree = await gnmi.first_state(platform, gnmi.joined(required, rest), seconds)
    native: Tree = {}
    for name, wanted in paths.native_paths(platform.profile).items():
        try:
            native |= await gnmi.first_state(
                platform.with_profile(origin=""), gnmi.on_change(wanted), seconds
            )
        except grpc.aio.AioRpcError as error:
            if not gnmi.is_refusal(error):
                raise
            refused[name] = rpc.describe(error)
    _report_paths(refused, report)
    return openconfig.read_interfaces(tree, platform.default_instance, native)


def _report_paths(refused: Mapping[str, str], report: Report) -> None:
    if not refused:
        report.add("optional paths", "ok", "it has all that the profile asks for")
        return
    detail = "; ".join(f"without {name}, {paths.COSTS[name]}" for name in refused)
    skipped = [*report.platform.profile.skip_paths, *refused]
    report.adopt("optional paths", detail, {"skip_paths": skipped}, "warning")


async def _check_capabilities(seconds: float, report: Report) -> bool:
    platform = report.platform
    endpoint = platform.gnmi
    check = f"gNMI at {endpoint.address}"
    try:
        async with rpc.open_channel(endpoint.address, endpoint.tls_files()) as channel:
            reply = await gnmi_pb2_grpc.gNMIStub(channel).Capabilities(
                gnmi_pb2.CapabilityRequest(), metadata=platform.metadata, timeout=seconds
            )
    except grpc.aio.AioRpcError as error:
        report.failed(check, error, "gnmi", "router: {gnmi: {address: HOST:PORT, tls: {ca: FILE}}}")
        return False
    report.add(check, "ok", f"version {reply.gNMI_version[:20]}, {len(reply.supported_models)} models")
    report.models = [f"{each.name} {each.version}"[:200] for each in reply.supported_models[:_MOST_MODELS]]
    exposed = [
        each for each in (platform.gnmi, platform.gribi) if not each.tls and not rpc.is_local(each.address)
    ]
    if exposed and platform.metadata:
        fix = "router: {gnmi: {tls: {ca: FILE}}, gribi: {tls: {ca: FILE}}}"
        report.add("password", "warning", f"it goes to {exposed[0].address} without TLS", agent_fix=fix)
    offered = [name for name in _ENCODINGS if gnmi_pb2.Encoding.Value(name) in reply.supported_encodings]
    if platform.profile.encoding not in offered:
        detail = f"the router lacks {platform.profile.encoding}"
        if offered:
            report.adopt("encoding", detail, {"encoding": offered[0]})
        else:
            report.add("encoding", "missing", detail)
        return bool(offered)
    report.add("encoding", "ok", platform.profile.encoding)
    return True


def _check_ports(
    config: AgentConfig, listed: Mapping[str, Interface], up: Mapping[str, Interface], report: Report
) -> None:
    platform = report.platform
    if unknown := sorted(config.interfaces.keys() - listed.keys()):
        report.add(
            "interface names",
            "warning",
            f"the router has no {some(unknown)}; it has {some(sorted(listed))}",
        )
    no_speed = [
        name
        for name, each in up.items()
        if not each.speed_bps and config.interface(name).capacity_bps is None
    ]
    if no_speed:
        fix = f"interfaces: {{{no_speed[0]}: {{capacity_bps: 100G}}}}"
        report.add("speeds", "warning", f"none is known for {some(no_speed)}", agent_fix=fix)
    hidden = [
        f"{platform.kernel_name(name)} ({name})"
        for name in up
        if not _has_routed_neighbor(config, name) and not kernel_has(platform.kernel_name(name))
    ]
    if hidden:
        detail = f"no hello can leave by {some(hidden)}: run the agent in the router's network namespace"
        fix = "router: {profile: {kernel_names: [{match: REGEX, name: NAME}]}}"
        report.add("kernel interfaces", "warning", detail, agent_fix=fix)


def _check_mtu(config: AgentConfig, up: Mapping[str, Interface], report: Report) -> None:
    """Which ports will be links is not known yet, so this only warns."""
    needed = needed_mtu(config)
    room = {name: each.mtu or config.interface(name).mtu or 0 for name, each in up.items()}
    if small := sorted(name for name, mtu in room.items() if mtu < needed):
        shown = some([f"{name} ({room[name] or 'not given'})" for name in small])
        detail = f"a link to another dSDN router needs {needed}, which {shown} would lack"
        report.add("MTU", "warning", detail, "mtu", interface=small[0])


def _has_routed_neighbor(config: AgentConfig, interface: str) -> bool:
    neighbor = config.interface(interface).neighbor
    return neighbor is not None and not neighbor.lower().startswith("[fe80")
