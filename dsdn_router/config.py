"""The router's config file. `docs/router.md` describes each key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyInterface, IPvAnyNetwork, field_validator, model_validator

from dsdn_core.classes import CLASS_DSCP
from dsdn_core.config import Section
from dsdn_core.endpoint import Endpoint
from dsdn_core.log import LogConfig
from dsdn_core.networks import MAC_ADDRESS
from dsdn_core.rpc import DEFAULT_ROUTER_ADDRESS, is_local
from dsdn_core.units import Bps

DEFAULT_INSTANCE = "DEFAULT"
MAX_SPEED_BPS = 10**15

# The MPLS traffic-class bits. As in IEEE 802.1Q, 1 ranks below 0.
TRAFFIC_CLASSES = {"realtime": 5, "critical": 3, "assured": 2, "default": 0, "scavenger": 1}

Name = Annotated[str, Field(min_length=1, max_length=255)]


class InterfaceConfig(Section):
    speed_bps: Bps | None = Field(None, le=MAX_SPEED_BPS)
    # Left out, an interface is core while label entries point out of it.
    core: bool | None = None
    # The rest describes an interface of the in-memory forwarder.
    mac: str | None = Field(None, pattern=f"(?i)^{MAC_ADDRESS.pattern}$")
    mtu: int = Field(9500, ge=68, le=65535)
    addresses: tuple[IPvAnyInterface, ...] = ()


class InstanceConfig(Section):
    dscp: tuple[Annotated[int, Field(ge=0, le=63)], ...] = ()
    traffic_class: int = Field(0, ge=0, le=7)


class TableSizes(Section):
    prefixes: int = Field(1_000_000, ge=1, le=1 << 24)
    labels: int = Field(16_384, ge=1, le=1 << 20)
    groups: int = Field(32_768, ge=1, le=1 << 20)
    next_hops: int = Field(65_536, ge=1, le=1 << 20)


class RouterConfig(Section):
    version: Literal[1] = 1
    forwarder: Literal["ebpf", "memory"] = "ebpf"
    listen: tuple[Endpoint, ...] = Field((Endpoint(address=DEFAULT_ROUTER_ADDRESS),), min_length=1)
    # Allows a listener that the network can reach without client certificates.
    insecure: bool = False
    state_dir: Path = Path("/var/lib/dsdn/router")
    pin_dir: Path = Path("/sys/fs/bpf/dsdn")
    interfaces: dict[Name, InterfaceConfig] = Field(default_factory=dict)
    # Shell patterns for interfaces whose traffic stays out of dSDN.
    ignore_interfaces: tuple[str, ...] = ()
    # Network instances beside DEFAULT, which takes every other DSCP.
    instances: dict[Name, InstanceConfig] = Field(
        {
            name: InstanceConfig(dscp=dscp, traffic_class=TRAFFIC_CLASSES[name])
            for name, dscp in CLASS_DSCP.items()
            if dscp
        },
        max_length=64,
    )
    # Who wins when the kernel has a route for the very same prefix.
    role: Literal["primary", "fallback"] = "primary"
    # Destinations for which the router's own packets prefer dSDN's default route to the kernel's.
    own_traffic: tuple[IPvAnyNetwork, ...] = Field((), max_length=1024)
    tables: TableSizes = TableSizes()
    log: LogConfig = LogConfig()

    @property
    def instance_names(self) -> tuple[str, ...]:
        return (DEFAULT_INSTANCE, *self.instances)

    def interface(self, name: str) -> InterfaceConfig:
        return self.interfaces.get(name, _DEFAULT_INTERFACE)

    def classify(self, dscp: int) -> tuple[str, int]:
        """The network instance and the MPLS traffic class of a DSCP value."""
        for name, instance in self.instances.items():
            if dscp in instance.dscp:
                return name, instance.traffic_class
        return DEFAULT_INSTANCE, 0

    @field_validator("listen", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, str | dict) else value

    @model_validator(mode="after")
    def _listeners_are_guarded(self) -> Self:
        for listener in self.listen:
            if listener.tls and not listener.tls.cert:
                raise ValueError(f"the `tls` of {listener.address} needs `cert` and `key`")
            if not (is_local(listener.address) or (listener.tls and listener.tls.ca) or self.insecure):
                raise ValueError(
                    f"anyone who reaches {listener.address} could reprogram this router: "
                    "give it `tls.ca`, `tls.cert` and `tls.key`, or say `insecure: true`"
                )
        return self

    @model_validator(mode="after")
    def _instances_are_distinct(self) -> Self:
        if DEFAULT_INSTANCE in self.instances:
            raise ValueError(f"{DEFAULT_INSTANCE} always exists and takes every other DSCP; leave it out")
        values = [value for each in self.instances.values() for value in set(each.dscp)]
        if repeated := sorted({value for value in values if values.count(value) > 1}):
            raise ValueError(f"DSCP {repeated[0]} is in two `instances`")
        return self

    @model_validator(mode="after")
    def _kernel_owns_its_interfaces(self) -> Self:
        for name, interface in self.interfaces.items():
            described = interface.mac or interface.addresses or interface.mtu != _DEFAULT_INTERFACE.mtu
            if described and self.forwarder == "ebpf":
                raise ValueError(
                    f"`mac`, `mtu` and `addresses` of {name!r} are for `forwarder: memory`; "
                    "with eBPF, set them in the kernel"
                )
        return self


_DEFAULT_INTERFACE = InterfaceConfig()
