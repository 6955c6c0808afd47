"""What differs from one kind of router to another. Each kind's values are in a YAML file beside this."""

import re
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from dsdn_core import limits
from dsdn_core.config import Section
from dsdn_core.endpoint import Endpoint

PlatformName = Literal["linux", "eos", "srlinux"]
LabelMethod = Literal["gribi", "openconfig", "eos-cli", "srlinux"]
NextHopAddress = Literal["link-local", "ipv4", "global"]
OptionalPath = Literal[
    "admin-status",
    "type",
    "ifindex",
    "mtu",
    "ip-mtu",
    "mpls-mtu",
    "port-speed",
    "negotiated-port-speed",
    "lag-speed",
    "mac-address",
    "ipv4-addresses",
    "ipv6-addresses",
    "vlan-addresses",
    "subinterface-status",
    "instance-members",
    "connected-prefixes",
    "label-lookup-depth",
    "bfd",
    "interface-counters",
    "programmed-index",
]
Label = Annotated[int, Field(ge=limits.MIN_LABEL, le=limits.MAX_LABEL)]


class KernelName(Section):
    """A regular expression for an interface's OpenConfig name, and what the kernel may call it."""

    match: str
    name: str

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        try:
            re.compile(self.match).sub(self.name, "")
        except (re.error, IndexError) as error:
            raise ValueError(f"`match` and `name` do not make a substitution: {error}") from None
        return self


class Profile(Section):
    """The defaults describe `dsdn router`. A config's `router.profile` overrides single keys."""

    encoding: Literal["PROTO", "JSON", "JSON_IETF"] = "PROTO"
    origin: str = ""
    default_instance: str = Field("DEFAULT", pattern=r"^[^\[\]]+$")
    # What is not asked for. The agent also does without any other that the router refuses.
    skip_paths: tuple[OptionalPath, ...] = (
        "ip-mtu",
        "mpls-mtu",
        "vlan-addresses",
        "subinterface-status",
        "instance-members",
        "programmed-index",
    )
    # The first name that the kernel has is taken. With no match, the names are the same.
    kernel_names: tuple[KernelName, ...] = ()
    # Whether a next hop must name subinterface 0 as well as its interface.
    subinterfaces: bool = False
    # Which of the neighbour's addresses on the link a next hop has.
    next_hop_address: NextHopAddress = "link-local"
    # The width of the ids of next hops and groups.
    id_bits: int = Field(63, ge=24, le=64)
    # `pushed-mpls-label-stack`, or what OpenConfig has put in its place.
    label_push: Literal["stack", "encap-headers"] = "stack"
    # Whether next hops and groups that no route uses get a FIB acknowledgement.
    acks_unreferenced: bool = True
    # Whether Get shows `pop_top_label`. gribigo stores it and leaves it out.
    reports_pop: bool = True
    # Whether a Linux kernel routes: it takes a metric for each prefix, tells of its own routes, and
    # fragments. Labels then travel in UDP on a link that carries only IP.
    kernel_routing: bool = True
    # The model in which the router tells of its BFD sessions.
    bfd: Literal["openconfig", "srlinux"] | None = None
    label_entries: LabelMethod = "gribi"
    # What EOS's static labels say of the packet beneath them.
    payload_type: str | None = Field(None, pattern=r"^[a-z0-9]+$")
    first_label: Label = limits.MIN_LABEL
    last_label: Label = limits.MAX_LABEL

    @model_serializer(mode="wrap")
    def _only_what_was_said(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Written out in full, an override would hide the platform's own values when it is read again."""
        return {key: value for key, value in serialise(self).items() if key in self.model_fields_set}


class PlatformFile(Section):
    gnmi: Endpoint
    gribi: Endpoint
    username: str | None = None
    # What containerlab sets. Only exported labs use it.
    lab_password: str | None = None
    profile: Profile = Profile()
    # Defaults for the rest of the agent's config.
    agent: dict[str, Any] = Field(default_factory=dict)
    # The router's own configuration for each need, which `dsdn preflight` quotes.
    setup: dict[str, str]

    def lines_for(self, need: str, **values: object) -> str:
        return self.setup.get(need, "").format(**values).strip()


@cache
def platform_file(name: PlatformName) -> PlatformFile:
    text = (files(__package__) / f"{name}.yaml").read_text(encoding="utf-8")
    return PlatformFile.model_validate(yaml.safe_load(text))


def with_defaults(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    merged = dict(values)
    for key, default in defaults.items():
        if merged.get(key) is None:
            merged[key] = default
        elif isinstance(merged[key], dict) and isinstance(default, dict):
            merged[key] = with_defaults(merged[key], default)
    return merged
