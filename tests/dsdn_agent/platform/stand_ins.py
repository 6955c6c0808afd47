"""What the stand-ins for EOS and SR Linux share. They are not those routers.

Each keeps its entries in `dsdn router`'s RIB, which traces packets, and has a gNMI server of its own.
`features` stands for the router's configuration: without one, the target acts as if its lines were missing.
Where the vendors' models are at hand, it refuses every path and value that they do.
"""

import asyncio
import contextlib
import ipaddress
import time

import grpc
from grpc import StatusCode
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_core import rpc
from dsdn_core.proto import gribi_pb2 as gribi
from dsdn_core.proto import gribi_pb2_grpc
from dsdn_router.config import RouterConfig
from dsdn_router.entries import InvalidEntryError
from dsdn_router.gribi import GribiService
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib
from tests.dsdn_agent.platform import models
from tests.dsdn_agent.platform.libyang import InvalidError

FEATURES = frozenset(
    {"gribi", "openconfig", "fib_acks", "mpls", "ipv6", "link-local", "stack", "encap-headers"}
)
# Next hops and groups that stand for static labels. gRIBI's clients do not see them.
STATIC = 1 << 40


class StandIn:
    password = None
    encodings = ()
    calls_a_minute = 10**6
    names_subinterfaces = False
    id_bits = 64
    # Names of path elements that this release lacks, beyond what the models say.
    lacks = frozenset()
    # Whether only a next hop in `neighbors` reaches the FIB.
    resolves = False

    def __init__(self, interfaces, features=FEATURES, depth=8, **router):
        config = RouterConfig.model_validate({"forwarder": "memory", "interfaces": interfaces, **router})
        self.rib = Rib(MemoryForwarder(config))
        self.features = set(features)
        self.depth = depth
        self.sets = 0
        # By interface: its address and MAC address.
        self.neighbors = {}
        # More gNMI leaves, by path.
        self.extra = {}
        self._calls = []

    @contextlib.asynccontextmanager
    async def serving(self, address):
        # Loading them takes seconds, in which a client would give up.
        for origin in ("", "openconfig") if models.available() else ():
            self.model(origin)
        server = rpc.new_server()
        gnmi_pb2_grpc.add_gNMIServicer_to_server(self, server)
        if "gribi" in self.features:
            gribi_pb2_grpc.add_gRIBIServicer_to_server(_Gribi(self), server)
        rpc.listen(server, address)
        await server.start()
        try:
            yield self
        finally:
            await server.stop(None)

    async def admit(self, context):
        metadata, now = dict(context.invocation_metadata()), time.monotonic()
        if (metadata.get("username"), metadata.get("password")) != ("admin", self.password):
            await context.abort(StatusCode.UNAUTHENTICATED, "Authentication failed")
        self._calls = [*(then for then in self._calls if then > now - 60), now]
        if len(self._calls) > self.calls_a_minute:
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "rate limit exceeded")

    async def Capabilities(self, request, context):
        await self.admit(context)
        return gnmi_pb2.CapabilityResponse(supported_encodings=self.encodings, gNMI_version="0.7.0")

    async def Subscribe(self, requests, context):
        await self.admit(context)
        wanted = (await anext(requests)).subscribe
        if gnmi_pb2.Encoding.Name(wanted.encoding) not in self.encodings:
            await context.abort(StatusCode.UNIMPLEMENTED, "unsupported encoding")
        paths = [each.path for each in wanted.subscription]
        await self.check_paths(wanted.prefix.origin, paths, "subscribe", context)
        changed, told = asyncio.Event(), None
        self.rib.forwarder.watchers.add(changed.set)
        while True:
            leaves = {text: value for text, value in self.leaves() if _is_wanted(gnmi_path(text), paths)}
            news = gnmi_pb2.Notification(timestamp=time.time_ns())
            news.delete.extend(gnmi_path(text) for text in told or () if text not in leaves)
            for text, value in leaves.items():
                if (told or {}).get(text) != value:
                    news.update.add(path=gnmi_path(text), val=self.encode(value))
            yield gnmi_pb2.SubscribeResponse(update=news)
            if told is None:
                yield gnmi_pb2.SubscribeResponse(sync_response=True)
            told = leaves
            await changed.wait()
            changed.clear()

    def tell(self, leaves):
        self.extra |= leaves
        for watcher in list(self.rib.forwarder.watchers):
            watcher()

    def leaves(self):
        for port in list(self.rib.forwarder.interfaces.values()):
            place = f"interfaces/interface[name={port.name}]"
            first = f"{place}/subinterfaces/subinterface[index=0]"
            yield f"{place}/state/oper-status", "UP" if port.up else "DOWN"
            yield f"{place}/state/counters/out-octets", 0
            yield f"{place}/ethernet/state/port-speed", "openconfig-if-ethernet:SPEED_1GB"
            yield f"{place}/ethernet/state/mac-address", port.mac.hex(":").upper()
            yield from self.mtus(port)
            for each in port.addresses:
                address = f"{first}/ipv{each.version}/addresses/address[ip={each.ip}]"
                yield f"{address}/state/prefix-length", each.network.prefixlen
            if port.name in self.neighbors:
                ip, mac = self.neighbors[port.name]
                neighbor = f"{first}/ipv{ipaddress.ip_address(ip).version}/neighbors/neighbor[ip={ip}]"
                yield f"{neighbor}/state/link-layer-address", mac
        yield from self.extra.items()

    async def check_paths(self, origin, paths, call, context):
        """One bad path fails the whole call."""
        try:
            for path in paths:
                self.check_origin(origin, path)
                if self.lacks & {each.name for each in path.elem}:
                    raise InvalidError("unknown element")
                if models.available():
                    self.model(origin).check_path(path, call)
        except InvalidError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, f"Path not valid: {error}")

    def check_origin(self, origin, path):
        pass

    async def Set(self, request, context):
        await self.admit(context)
        paths = [*request.delete, *(each.path for each in request.replace)]
        await self.check_paths(request.prefix.origin, paths, "set", context)
        self.sets += 1
        try:
            if "mpls" not in self.features:
                raise InvalidError("MPLS is not enabled")
            self.configure(request)
        except InvalidError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
        return gnmi_pb2.SetResponse()

    def install(self, rules):
        """`rules` are all static labels: label, interface, address, and the label to swap for, if any."""
        for _, label in list(self.rib.labels.entries):
            for entry in (
                {"mpls": {"label_uint64": label}},
                {"next_hop_group": {"id": STATIC + label}},
                {"next_hop": {"index": STATIC + label}},
            ):
                self.rib.apply(gribi.AFTOperation(network_instance="DEFAULT", op="DELETE", **entry))
        for label, interface, address, swap in rules:
            key = STATIC + label
            hop = {
                "interface_ref": {"interface": {"value": interface}},
                "ip_address": {"value": address},
                "pop_top_label": {"value": True},
                "pushed_mpls_label_stack": [{"pushed_mpls_label_stack_uint64": swap}] if swap else [],
            }
            for entry in (
                {"next_hop": {"index": key, "next_hop": hop}},
                {"next_hop_group": {"id": key, "next_hop_group": {"next_hop": [{"index": key}]}}},
                {"mpls": {"label_uint64": label, "label_entry": {"next_hop_group": {"value": key}}}},
            ):
                self.rib.apply(gribi.AFTOperation(network_instance="DEFAULT", op="ADD", **entry))
        self.rib.finish_batch()

    def judge(self, operation):
        """Raises for an operation that this kind of router refuses."""
        kind, hop = operation.WhichOneof("entry"), operation.next_hop.next_hop
        stack = [each.pushed_mpls_label_stack_uint64 for each in hop.pushed_mpls_label_stack]
        if (stack and "stack" not in self.features) or (
            hop.encap_header and "encap-headers" not in self.features
        ):
            raise InvalidEntryError("unsupported encapsulation")
        stack += [label for each in hop.encap_header for label in each.encap_header.mpls.mpls_label_stack]
        if (operation.next_hop.index | operation.next_hop_group.id) >> self.id_bits:
            raise InvalidEntryError("the id is out of range")
        if hop.ip_address.value.startswith("fe80:") and "link-local" not in self.features:
            raise InvalidEntryError("a next hop cannot be link-local")
        if kind == "mpls" or hop.pop_top_label.value:
            raise InvalidEntryError("MPLS entries are not supported")
        if kind == "ipv6" and "ipv6" not in self.features and operation.op != operation.DELETE:
            raise InvalidEntryError("IPv6 routing is off")
        if stack and "mpls" not in self.features:
            raise InvalidEntryError("MPLS is not enabled")
        if len(stack) > self.depth:
            raise InvalidEntryError("too many labels")
        if (
            self.names_subinterfaces
            and hop.HasField("interface_ref")
            and not hop.interface_ref.HasField("subinterface")
        ):
            raise InvalidEntryError("the next hop names no subinterface")

    def confirms(self, operation):
        known = {ip for ip, _ in self.neighbors.values()}
        resolved = all(str(hop.address) in known for hop in self.rib.next_hops.entries.values())
        return "fib_acks" in self.features and (resolved or not self.resolves)


def _is_wanted(path, patterns):
    return any(
        len(pattern.elem) <= len(path.elem)
        and all(
            wanted.name == step.name
            and all(value in ("*", step.key[key]) for key, value in wanted.key.items())
            for wanted, step in zip(pattern.elem, path.elem, strict=False)
        )
        for pattern in patterns
    )


class _Gribi:
    """`dsdn router`'s service behind a login, with a lower-case default instance and two-step results."""

    def __init__(self, target):
        self._target = target
        self._service = GribiService(self, self)
        self._operations = {}

    def __getattr__(self, name):
        return getattr(self._target.rib, name)

    def record(self, applied):
        pass

    def apply(self, operation):
        self._operations[operation.id] = operation
        self._target.judge(operation)
        translated = gribi.AFTOperation.FromString(operation.SerializeToString())
        _swap_default_names(translated)
        self._target.rib.apply(translated)

    async def Modify(self, requests, context):
        await self._target.admit(context)
        async for response in self._service.Modify(requests, context):
            done = [each.id for each in response.result if each.status == each.FIB_PROGRAMMED]
            for result in response.result:
                if result.id in done:
                    result.status = result.RIB_PROGRAMMED
            yield response
            if confirmed := [each for each in done if self._target.confirms(self._operations[each])]:
                yield gribi.ModifyResponse(
                    result=[{"id": each, "status": "FIB_PROGRAMMED"} for each in confirmed]
                )

    async def Get(self, request, context):
        await self._target.admit(context)
        async for response in self._service.Get(request, context):
            shown = [each for each in response.entry if not _is_static(each)]
            for entry in shown:
                _swap_default_names(entry)
                if not self._target.confirms(entry):
                    entry.fib_status = entry.NOT_PROGRAMMED
            yield gribi.GetResponse(entry=shown)

    async def Flush(self, request, context):
        await context.abort(grpc.StatusCode.PERMISSION_DENIED, "the agent must never flush")


def _is_static(entry):
    return entry.HasField("mpls") or (entry.next_hop.index or entry.next_hop_group.id) >> 20 == STATIC >> 20


def _swap_default_names(message):
    names = {"default": "DEFAULT", "DEFAULT": "default"}
    message.network_instance = names.get(message.network_instance, message.network_instance)
    for entry in (message.ipv4.ipv4_entry, message.ipv6.ipv6_entry):
        if entry.HasField("next_hop_group_network_instance"):
            instance = entry.next_hop_group_network_instance
            instance.value = names.get(instance.value, instance.value)
