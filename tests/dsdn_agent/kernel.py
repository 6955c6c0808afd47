"""Stands in front of an in-memory router's gNMI, and adds what only a Linux kernel can tell."""

import asyncio
import contextlib

import grpc
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_core import rpc


class Kernel(gnmi_pb2_grpc.gNMIServicer):
    def __init__(self, router):
        # A prefix that is not here has no value.
        self.routed = {}
        self.connected = {}
        # An address's prefix and interface.
        self.lookups = {}
        self.refusal = None
        # The prefixes of each subscription so far.
        self.asked = []
        self.scanned = asyncio.Event()
        self.scanned.set()
        self._router = gnmi_pb2_grpc.gNMIStub(router)
        self._streams = []

    def route(self, prefix, routed):
        self.routed[prefix] = routed
        for stream in self._streams:
            stream.put_nowait(_routed({prefix: routed}))

    def end_streams(self):
        for stream in self._streams:
            stream.put_nowait(None)

    async def Get(self, request, context):
        (path,) = request.path
        prefix, interface = self.lookups.get(path.elem[2].key["ip"], ("", ""))
        value = {"string_val": prefix if path.elem[-1].name == "prefix" else interface}
        return gnmi_pb2.GetResponse(notification=[{"update": [{"path": path, "val": value}]}])

    async def Subscribe(self, requests, context):
        request = await anext(requests)
        paths = [each.path for each in request.subscribe.subscription]
        if paths[0].elem[0].name == "kernel":
            async for response in self._routes([path.elem[2].key["prefix"] for path in paths], context):
                yield response
            return
        if any(path.elem[-1].name == "connected-prefixes" for path in paths):
            leaf = "interfaces/interface[name={}]/state/connected-prefixes"
            yield _update({leaf.format(name): {"string_val": text} for name, text in self.connected.items()})
        call = self._router.Subscribe()
        await call.write(request)
        while (response := await call.read()) is not grpc.aio.EOF:
            yield response

    async def _routes(self, prefixes, context):
        self.asked.append(prefixes)
        if self.refusal:
            await context.abort(self.refusal, "no")
        await self.scanned.wait()
        self._streams.append(stream := asyncio.Queue())
        yield _routed({each: self.routed[each] for each in prefixes if each in self.routed})
        yield gnmi_pb2.SubscribeResponse(sync_response=True)
        while response := await stream.get():
            yield response


def _routed(values):
    leaf = "kernel/routed-prefixes/prefix[prefix={}]/state/routed"
    return _update({leaf.format(prefix): {"bool_val": value} for prefix, value in values.items()})


def _update(values):
    updates = [{"path": gnmi_path(path), "val": value} for path, value in values.items()]
    return gnmi_pb2.SubscribeResponse(update={"update": updates})


@contextlib.asynccontextmanager
async def kernel_at(network, name):
    """Call it before the agent starts."""
    settings, server = network[name].settings, rpc.new_server()
    kernel = Kernel(network.channel(settings["router"]["gnmi"]))
    gnmi_pb2_grpc.add_gNMIServicer_to_server(kernel, server)
    settings["router"]["gnmi"] = f"unix:{network.directory}/kernel-{name}.sock"
    rpc.listen(server, settings["router"]["gnmi"])
    await server.start()
    try:
        yield kernel
    finally:
        await server.stop(None)
