"""Stand-ins with the quirks that the models and public documents give for EOS and SR Linux."""

import json
import re
import time

from grpc import StatusCode
from pygnmi.spec.v080 import gnmi_pb2

from dsdn_agent.gnmi.client import gnmi_path
from tests.dsdn_agent.platform import models
from tests.dsdn_agent.platform.libyang import InvalidError
from tests.dsdn_agent.platform.stand_ins import StandIn

INSTANCE = "network-instances/network-instance[name=default]"


def text_of(path):
    return "/".join(
        each.name + "".join(f"[{k}={v}]" for k, v in sorted(each.key.items())) for each in path.elem
    )


def after(config, request):
    """`config` holds list entries by path."""
    gone = set(map(text_of, request.delete))
    written = {text_of(each.path): json.loads(each.val.json_ietf_val) for each in request.replace}
    return {path: value for path, value in config.items() if path not in gone} | written


def as_entries(config):
    return [(gnmi_path(path), value) for path, value in config.items()]


def eos_base(interfaces):
    """What static LSPs refer to."""
    ethernet = "iana-if-type:ethernetCsmacd"
    default = {"name": "default", "type": "openconfig-network-instance-types:DEFAULT_INSTANCE"}
    ports = {
        f"interfaces/interface[name={each}]": {"config": {"name": each, "type": ethernet}}
        for each in interfaces
    }
    return ports | {INSTANCE: {"config": default}}


async def _answer(config, path, module, context):
    """The entries under a container, as one value with its module's name."""
    lists = {}
    for text, value in config.items():
        if text.startswith(f"{text_of(path)}/"):
            last = gnmi_path(text).elem[-1]
            keys = {key: int(each) if each.isdigit() else each for key, each in last.key.items()}
            lists.setdefault(f"{module}:{last.name}", []).append(keys | value)
    if not lists:
        await context.abort(StatusCode.NOT_FOUND, "no data")
    update = {"path": path, "val": {"json_ietf_val": json.dumps(lists).encode()}}
    return gnmi_pb2.GetResponse(notification=[{"timestamp": time.time_ns(), "update": [update]}])


class Eos(StandIn):
    password = "admin"
    encodings = ("JSON", "JSON_IETF", "ASCII")
    port = "Ethernet{}"
    management = "Management1"
    payload_types = ("ipv4", "ipv6", "mpls", "auto")

    _RULE = re.compile(
        r"mpls static top-label (\d+) (?:(Ethernet\S+) )?(\S+) (?:pop payload-type (\w+)|swap-label (\d+))"
    )

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.lines = []
        self.lsps = {}

    def model(self, origin):
        return models.eos()

    def encode(self, value):
        """Typed leaves, whatever the encoding."""
        return (
            {"uint_val": value}
            if isinstance(value, int)
            else {"string_val": value.rpartition("ethernet:")[2]}
        )

    def mtus(self, port):
        place = f"interfaces/interface[name={port.name}]"
        yield f"{place}/state/mtu", 0
        yield f"{place}/subinterfaces/subinterface[index=0]/ipv4/state/mtu", port.mtu

    def bfd_session(self, port, number, state):
        peer = f"bfd/interfaces/interface[id={port}]/peers/peer[local-discriminator={number}]"
        return {f"{peer}/state/session-state": state}

    async def Get(self, request, context):
        await self.admit(context)
        (path,) = request.path
        if path.origin != "cli":
            await self.check_paths("", [path], "get", context)
            return await _answer(self.lsps, path, "openconfig-network-instance", context)
        text = "\n".join(["mpls ip", "!", *self.lines, "end"])
        return gnmi_pb2.GetResponse(notification=[{"update": [{"val": {"ascii_val": text}}]}])

    def configure(self, request):
        lines, lsps = list(self.lines), after(self.lsps, request)
        for line in (line for update in request.update for line in update.val.ascii_val.splitlines()):
            rule = self._RULE.fullmatch(line.removeprefix("no "))
            if not rule or not 16 <= int(rule[1]) <= 99_999 or rule[4] not in (None, *self.payload_types):
                raise InvalidError(f"Invalid input: {line}")
            # Rules for one label add up.
            lines = [each for each in lines if each != rule[0]] + ([] if line.startswith("no ") else [line])
        if request.replace and models.available():
            for each in request.replace:
                models.eos().check_set(each.path, lsps[text_of(each.path)])
            models.eos().validate(as_entries(eos_base(self.rib.forwarder.interfaces) | lsps))
        self.lines, self.lsps = lines, lsps
        rules = [
            (int(each[1]), each[2] or "", each[3], int(each[5] or 0))
            for each in map(self._RULE.fullmatch, lines)
        ]
        for role in (lsp.get("transit") or lsp["egress"] for lsp in lsps.values()):
            hop = role["lsp-next-hops"]["lsp-next-hop"][0]["config"]
            rules.append(
                (role["config"]["incoming-label"], hop["interface"], hop["ip-address"], hop.get("push-label"))
            )
        self.install(rules)

    def confirms(self, operation):
        return super().confirms(operation) and operation.WhichOneof("entry") in ("ipv4", "ipv6")


class SrLinux(StandIn):
    password = "NokiaSrl1!"
    encodings = ("JSON_IETF",)
    calls_a_minute = 60
    names_subinterfaces = True
    port = "ethernet-1/{}"
    management = "mgmt0"

    _STARTUP = """
        set / network-instance default type default
        set / system mpls label-ranges static dsdn start-label 1024 end-label 99999 shared false
        set / network-instance default mpls static-label-block dsdn
    """
    _MODULES = (("mpls", "srl_nokia-mpls"), ("next-hop-groups", "srl_nokia-next-hop-groups"))

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.config = {}

    def model(self, origin):
        return models.srlinux_openconfig() if origin == "openconfig" else models.srlinux()

    def check_origin(self, origin, path):
        is_openconfig = path.elem[0].name in ("interfaces", "network-instances")
        if is_openconfig != (origin == "openconfig") or (is_openconfig and "openconfig" not in self.features):
            raise InvalidError("unknown element")

    def encode(self, value):
        return {"json_ietf_val": json.dumps(value).encode()}

    def mtus(self, port):
        yield f"interfaces/interface[name={port.name}]/state/mtu", 9232
        yield f"interface[name={port.name}]/subinterface[index=0]/mpls-mtu", port.mtu

    def bfd_session(self, port, number, state):
        """The first is between link-local addresses, and any other to the far end of the first link."""
        peer = f"bfd/network-instance[name=default]/peer[local-discriminator={number}]"
        name, value = (
            ("ipv6-link-local-interface", f"{port}.0") if number == 1 else ("remote-address", "10.9.0.2")
        )
        return {f"{peer}/{name}": value, f"{peer}/session-state": state}

    async def Get(self, request, context):
        await self.admit(context)
        (path,) = request.path
        await self.check_paths(request.prefix.origin, [path], "get", context)
        return await _answer(self.config, path, dict(self._MODULES).get(path.elem[-1].name), context)

    def configure(self, request):
        if request.update or request.prefix.origin:
            raise InvalidError("static labels are only in the native model")
        config = after(self.config, request)
        if models.available():
            models.srlinux().validate(as_entries(config), self._STARTUP)
        self.config = config
        self.install(self._rule(path, entry) for path, entry in config.items() if "/static-entry" in path)

    def _rule(self, path, entry):
        group = self.config[
            f"network-instance[name=default]/next-hop-groups/group[name={entry['next-hop-group']}]"
        ]
        (hop,) = group["nexthop"]
        address, _, zone = hop["ip-address"].partition("%")
        # Only a zone says where a next hop is. The test network's addresses are on no link.
        interface = zone.removesuffix(".0") or entry["next-hop-group"].split("-", 2)[2]
        (pushed,) = hop["pushed-mpls-label-stack"]
        label = int(gnmi_path(path).elem[-1].key["top-label"])
        return label, interface, address, pushed != "IMPLICIT_NULL" and pushed


KINDS = {"eos": Eos, "srlinux": SrLinux}
