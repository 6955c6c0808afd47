"""The agent's config file. `docs/configuration.md` describes each key."""

import ipaddress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, Field, IPvAnyAddress, IPvAnyNetwork, SecretStr, model_validator

from dsdn_agent.platform.config import RouterConfig
from dsdn_agent.platform.profile import Label, PlatformName, platform_file, with_defaults
from dsdn_core import limits
from dsdn_core.classes import CLASS_DSCP
from dsdn_core.config import Section
from dsdn_core.endpoint import Endpoint, Endpoints, TlsConfig
from dsdn_core.log import LogConfig
from dsdn_core.rpc import DEFAULT_DEBUG_ADDRESS, DEFAULT_SOLVER_ADDRESS, is_local, split_address
from dsdn_core.units import Bps

DEFAULT_LISTEN = "[::]:9350"


def _host_and_port(address: str) -> str:
    split_address(address)
    return address


def _ip_and_port(address: str) -> str:
    ipaddress.ip_address(split_address(address)[0])
    return address


Name = Annotated[str, AfterValidator(limits.check_name)]
HostPort = Annotated[str, AfterValidator(_host_and_port)]
IpPort = Annotated[str, AfterValidator(_ip_and_port)]


class InterfaceConfig(Section):
    metric: int = Field(10, ge=1, le=limits.MAX_METRIC)
    capacity_bps: Bps | None = Field(None, le=limits.MAX_BPS)
    risk_groups: tuple[Name, ...] = Field((), max_length=limits.MAX_RISK_GROUPS)
    tags: tuple[Name, ...] = Field((), max_length=limits.MAX_TAGS)
    # One way, for policies. It takes the place of what the probes measure.
    delay_ms: float | None = Field(None, ge=0, le=limits.MAX_DELAY_MS)
    drained: bool = False
    # Where to send hellos on a link without multicast. Hellos from there belong to this link.
    neighbor: IpPort | None = None
    # The room for labelled packets, for a router that does not say.
    mtu: int | None = Field(None, ge=576, le=65535)


class HelloConfig(Section):
    interval_ms: int = Field(100, ge=limits.MIN_HELLO_MS, le=limits.MAX_HELLO_MS)
    multiplier: int = Field(3, ge=2, le=100)
    echo: bool = True
    grace_s: float = Field(120, ge=0, le=900)


class LabelConfig(Section):
    encoding: Literal["plain", "sublabel"] = "plain"
    max_depth: int = Field(12, ge=1, le=limits.MAX_LABEL_DEPTH)
    base: Label = 50_000
    count: int = Field(50_000, ge=2)
    sublabel_base: Label = 1024
    sublabel_width: int = Field(7, ge=2, le=limits.MAX_SUBLABEL_WIDTH)

    @property
    def ranges(self) -> list[range]:
        """The labels that this router may install."""
        plain = range(self.base, self.base + self.count)
        pairs = range(self.sublabel_base, self.sublabel_base + limits.sublabel_span(self.sublabel_width))
        return [plain, pairs] if self.encoding == "sublabel" else [plain]

    @property
    def bounds(self) -> dict[str, int]:
        """One block that covers every range, as a router's configuration reserves it."""
        first, last = min(each[0] for each in self.ranges), max(each[-1] for each in self.ranges)
        return {"first": first, "last": last, "count": last - first + 1}

    def holds(self, label: int) -> bool:
        return any(label in each for each in self.ranges)

    @model_validator(mode="after")
    def _ranges_fit(self) -> Self:
        end = self.base + self.count
        if end > limits.MAX_LABEL + 1:
            raise ValueError(f"`base` and `count` reach {end - 1}, past the last label, {limits.MAX_LABEL}")
        if self.encoding == "sublabel":
            pairs_end = self.sublabel_base + limits.sublabel_span(self.sublabel_width)
            pairs = f"sublabels take labels {self.sublabel_base} to {pairs_end - 1}"
            if pairs_end > limits.MAX_LABEL + 1:
                raise ValueError(f"{pairs}, past the last label, {limits.MAX_LABEL}")
            if self.base < pairs_end and self.sublabel_base < end:
                raise ValueError(f"{pairs}, which overlap the plain labels {self.base} to {end - 1}")
        return self


class TeConfig(Section):
    solver: Endpoint = Endpoint(address=DEFAULT_SOLVER_ADDRESS)
    algorithm: Literal["waterfill", "lp", "shortest"] = "waterfill"
    objective: Literal["cost", "utilisation"] = "cost"
    headroom: float = Field(0.15, ge=0, le=0.9)
    max_paths: int = Field(4, ge=1, le=limits.MAX_PATHS)
    buckets: int = Field(32, ge=1, le=limits.MAX_BUCKETS)
    bypass: Literal["shortest", "capacity", "k-shortest", "k-capacity"] = "k-capacity"
    node_bypass: bool = True
    demand_pace_s: float = Field(1, ge=0)
    timeout_s: float = Field(30, gt=0)


class ClassConfig(Section):
    name: Name
    dscp: tuple[Annotated[int, Field(ge=0, le=63)], ...] = ()
    # Left out, it is the class's name, or the router's default instance for the class with no DSCP.
    network_instance: str | None = None
    committed: float = Field(0, ge=0, le=1)
    chain: tuple[Literal["fairness", "cost", "utilisation", "diverse"], ...] = Field((), max_length=4)
    max_backup_stretch: float | None = Field(None, ge=1, le=1000)

    @model_validator(mode="after")
    def _chain_is_in_order(self) -> Self:
        if len(set(self.chain)) < len(self.chain) or "fairness" in self.chain[1:]:
            raise ValueError("`chain` names each step once, and `fairness` can only come first")
        return self


class StaticDemand(Section):
    # A router's name, or `site:` and a site's.
    target: str
    bps: Bps = Field(le=limits.MAX_BPS)
    # Left out, it is the class with no DSCP.
    traffic_class: str | None = Field(None, alias="class")


class IpfixConfig(Section):
    listen: IpPort = "127.0.0.1:4739"
    # The only senders that count. Left out, anyone who reaches the listener does.
    exporters: tuple[IPvAnyAddress, ...] = ()
    # At least the time between two exports.
    window_s: float = Field(10, ge=1, le=300)
    # One packet in this many, where the exporter does not say.
    sampling: int = Field(1, ge=1, le=1 << 24)

    @model_validator(mode="after")
    def _listener_is_guarded(self) -> Self:
        if not is_local(self.listen) and not self.exporters:
            raise ValueError(f"anyone who reaches {self.listen} could invent demand: list the `exporters`")
        return self


class DemandConfig(Section):
    counters: bool = True
    interval_s: float = Field(1, ge=0.1)
    half_life_s: float = Field(5, gt=0)
    # Measure what else our links carry, so that TE plans around it.
    foreign: bool = True
    ipfix: IpfixConfig | None = None
    static: tuple[StaticDemand, ...] = Field((), max_length=limits.MAX_DEMANDS)


class PrefixConfig(Section):
    connected: bool = True
    static: tuple[IPvAnyNetwork, ...] = Field((), max_length=limits.MAX_PREFIXES)
    # Advertise each of `static` only while the router has a route for it.
    follow_routes: bool = True


class ProbeConfig(Section):
    enabled: bool = True
    interval_ms: int = Field(1000, ge=10)
    timeout_ms: int = Field(500, ge=10)
    # Echoes to each other router's own address, on Linux.
    egress: bool = True


class LinkProbeConfig(Section):
    enabled: bool = True
    interval_ms: int = Field(10, ge=3, le=250)
    multiplier: int = Field(3, ge=2, le=100)


class SignatureConfig(Section):
    # Refuse neighbours and NSUs that are not signed.
    required: bool = False
    # Whose network-wide commands count.
    commands: Literal["anyone", "operators"] = "anyone"


class MetricsConfig(Section):
    listen: HostPort = "127.0.0.1:9351"


class MqttConfig(Section):
    broker: HostPort
    topic_prefix: str = Field("dsdn", pattern=r"^[^#+\x00]+$")
    username: str | None = None
    password: SecretStr | None = None
    tls: TlsConfig | None = None


class AgentConfig(Section):
    version: Literal[1] = 1
    router_id: Name
    site: Name | None = None
    latitude: float | None = Field(None, ge=-90, le=90)
    longitude: float | None = Field(None, ge=-180, le=180)
    state_dir: Path = Path("/var/lib/dsdn")
    # Hellos (UDP) and flooding (TCP).
    listen: IpPort = DEFAULT_LISTEN
    tls: TlsConfig | None = None
    insecure: bool = False
    signatures: SignatureConfig = SignatureConfig()
    router: RouterConfig = RouterConfig()
    interfaces: dict[Name, InterfaceConfig] = Field(default_factory=dict)
    # Shell patterns for interfaces that get no hellos and whose prefixes are not advertised.
    ignore_interfaces: tuple[str, ...] = ()
    edge_mtu: int = Field(1500, ge=576)
    hello: HelloConfig = HelloConfig()
    labels: LabelConfig = LabelConfig()
    te: TeConfig = TeConfig()
    classes: tuple[ClassConfig, ...] = Field(
        tuple(ClassConfig(name=name, dscp=dscp) for name, dscp in CLASS_DSCP.items()),
        min_length=1,
        max_length=limits.MAX_CLASSES,
    )
    demand: DemandConfig = DemandConfig()
    prefixes: PrefixConfig = PrefixConfig()
    probes: ProbeConfig = ProbeConfig()
    link_probes: LinkProbeConfig = LinkProbeConfig()
    debug: Endpoints = Endpoint(address=DEFAULT_DEBUG_ADDRESS)
    metrics: MetricsConfig | None = None
    mqtt: MqttConfig | None = None
    log: LogConfig = LogConfig()

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.classes)

    @property
    def default_class(self) -> str:
        return next(each.name for each in self.classes if not each.dscp)

    @property
    def debug_endpoints(self) -> tuple[Endpoint, ...]:
        return self.debug if isinstance(self.debug, tuple) else (self.debug,)

    def interface(self, name: str) -> InterfaceConfig:
        return self.interfaces.get(name, _DEFAULT_INTERFACE)

    @property
    def class_instances(self) -> dict[str, str]:
        """The network instance of each class; empty for the router's default one."""
        return {each.name: each.network_instance or (each.name if each.dscp else "") for each in self.classes}

    def ignores(self, interface: str) -> bool:
        return any(fnmatchcase(interface, pattern) for pattern in self.ignore_interfaces)

    @model_validator(mode="before")
    @classmethod
    def _with_the_platforms_defaults(cls, values: object) -> object:
        if not isinstance(values, dict):
            return values
        router = values.get("router")
        name = dict(router).get("platform") if isinstance(router, dict | RouterConfig) else None
        return (
            with_defaults(values, platform_file(name).agent)
            if name and name in get_args(PlatformName)
            else values
        )

    @model_validator(mode="after")
    def _labels_suit_the_router(self) -> Self:
        profile = self.router.whole_profile
        for used in self.labels.ranges:
            if used[0] < profile.first_label or used[-1] > profile.last_label:
                raise ValueError(
                    f"`labels` takes {used[0]} to {used[-1]}, and the router has {profile.first_label} to "
                    f"{profile.last_label}; if you have widened that, set `router.profile.last_label`"
                )
        return self

    @model_validator(mode="after")
    def _trust_is_stated(self) -> Self:
        if self.insecure and self.tls:
            raise ValueError("`tls` and `insecure: true` contradict each other; remove one")
        if self.insecure and self.signatures != SignatureConfig():
            raise ValueError("`signatures` needs certificates: give `tls` in place of `insecure: true`")
        if not self.insecure and not (self.tls and self.tls.ca and self.tls.cert):
            raise ValueError(
                "routers need mutual TLS: give `tls.ca`, `tls.cert` and `tls.key` "
                "(`dsdn pki` makes them), or say `insecure: true`"
            )
        return self

    @model_validator(mode="after")
    def _classes_are_distinct(self) -> Self:
        if len(set(self.class_names)) < len(self.classes):
            raise ValueError("two `classes` have the same name")
        if sum(not each.dscp for each in self.classes) != 1:
            raise ValueError("exactly one of `classes` must have no `dscp`: it takes all other traffic")
        if len(set(self.class_instances.values())) < len(self.classes):
            raise ValueError("two `classes` have the same `network_instance`")
        values = [value for each in self.classes for value in set(each.dscp)]
        if repeated := sorted({value for value in values if values.count(value) > 1}):
            raise ValueError(f"DSCP {repeated[0]} is in two `classes`")
        if sum(each.committed for each in self.classes) > 1 + 1e-9:
            raise ValueError("the `committed` shares of `classes` add up to more than 1")
        for demand in self.demand.static:
            if demand.traffic_class not in (None, *self.class_names):
                raise ValueError(
                    f"`demand.static` names the class {demand.traffic_class!r}; "
                    f"the classes are {', '.join(self.class_names)}"
                )
        return self


_DEFAULT_INTERFACE = InterfaceConfig()
