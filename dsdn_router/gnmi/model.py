"""The OpenConfig leaves that the router serves."""

from collections.abc import Callable
from functools import cached_property

from dsdn_router.alarms import Alarm
from dsdn_router.entries import Ref
from dsdn_router.forwarder import Forwarder, Interface, InterfaceAddress, InterfaceCounters
from dsdn_router.gnmi import link_probes
from dsdn_router.gnmi.paths import Identity, Keys, Leaf, Value
from dsdn_router.ports import PortSettings

MODULES = (
    "openconfig-interfaces",
    "openconfig-if-ethernet",
    "openconfig-if-aggregate",
    "openconfig-if-ip",
    "openconfig-network-instance",
    "openconfig-system",
    "openconfig-alarms",
)

MEGABIT = 10**6
PORT_SPEEDS = {
    **{f"SPEED_{rate}MB": rate * MEGABIT for rate in (10, 100, 2500)},
    **{f"SPEED_{rate}GB": rate * 10**9 for rate in (1, 5, 10, 25, 40, 50, 100, 200, 400, 600, 800)},
}
_SPEED_NAMES = {speed: name for name, speed in PORT_SPEEDS.items()}

_INTERFACE = "openconfig-interfaces:interfaces/interface[name]"
_ETHERNET = "openconfig-if-ethernet:ethernet"
_AGGREGATION = "openconfig-if-aggregate:aggregation"
_INSTANCE = "openconfig-network-instance:network-instances/network-instance[name]"
_ALARM = "openconfig-system:system/alarms/alarm[id]"


class State:
    """The router at one moment. Counters are read once, and only if a leaf needs them."""

    def __init__(self, forwarder: Forwarder, settings: PortSettings) -> None:
        self.forwarder = forwarder
        self.settings = settings

    @cached_property
    def interface_counters(self) -> dict[str, InterfaceCounters]:
        return self.forwarder.interface_counters()

    @cached_property
    def next_hop_counters(self) -> dict[Ref, tuple[int, int]]:
        return self.forwarder.next_hop_counters()

    def speed_bps(self, interface: Interface) -> int | None:
        stated = self.settings.stated_speed_bps(interface.name)
        return interface.speed_bps if stated is None else stated


def _of_interface(path: str, value_of: Callable[[Interface, State], Value | None]) -> Leaf:
    def read(state: State) -> dict[Keys, Value]:
        values = {(name,): value_of(each, state) for name, each in state.forwarder.interfaces.items()}
        return {keys: value for keys, value in values.items() if value is not None}

    return Leaf(f"{_INTERFACE}/{path}", read)


def _of_address(version: int, name: str, value_of: Callable[[InterfaceAddress], Value]) -> Leaf:
    def read(state: State) -> dict[Keys, Value]:
        return {
            (interface.name, "0", str(address.ip)): value_of(address)
            for interface in state.forwarder.interfaces.values()
            for address in interface.addresses
            if address.version == version
        }

    addresses = f"subinterfaces/subinterface[index]/openconfig-if-ip:ipv{version}/addresses"
    return Leaf(f"{_INTERFACE}/{addresses}/address[ip]/state/{name}", read)


def _interface_counter(field: str) -> Leaf:
    def read(state: State) -> dict[Keys, Value]:
        return {(name,): getattr(counters, field) for name, counters in state.interface_counters.items()}

    return Leaf(f"{_INTERFACE}/state/counters/{field.replace('_', '-')}", read)


def _next_hop_counter(name: str, place: int) -> Leaf:
    def read(state: State) -> dict[Keys, Value]:
        return {(ref[0], str(ref[1])): counters[place] for ref, counters in state.next_hop_counters.items()}

    return Leaf(f"{_INSTANCE}/afts/next-hops/next-hop[index]/state/counters/{name}", read)


def _of_alarm(path: str, value_of: Callable[[Alarm], Value]) -> Leaf:
    def read(state: State) -> dict[Keys, Value]:
        return {(name,): value_of(alarm) for name, alarm in state.forwarder.alarms.active.items()}

    return Leaf(f"{_ALARM}/{path}", read)


def _alarm_times(state: State) -> dict[Keys, Value]:
    return {(name,): raised for name, raised in state.forwarder.alarms.raised_ns.items()}


def _instance_names(state: State) -> dict[Keys, Value]:
    return {(name,): name for name in state.forwarder.config.instance_names}


def _type(interface: Interface, _: State) -> Value:
    if interface.loopback:
        return Identity("iana-if-type", "softwareLoopback")
    if interface.bundle:
        return Identity("iana-if-type", "ieee8023adLag")
    return Identity("iana-if-type", "ethernetCsmacd" if interface.mac else "other")


def _mac_address(interface: Interface, _: State) -> Value | None:
    return interface.mac.hex(":") if interface.mac and not interface.loopback else None


def _connected_prefixes(interface: Interface, state: State) -> Value | None:
    kernel = state.forwarder.kernel
    return " ".join(kernel.connected_prefixes(interface)) if kernel else None


def _speed_name(speed_bps: int | None) -> Value:
    return Identity("openconfig-if-ethernet", _SPEED_NAMES.get(speed_bps or 0, "SPEED_UNKNOWN"))


def _port_speed(interface: Interface, state: State) -> Value | None:
    return _speed_name(state.speed_bps(interface)) if _mac_address(interface, state) else None


def _stated_port_speed(interface: Interface, state: State) -> Value | None:
    speed = state.settings.stated_speed_bps(interface.name)
    return _speed_name(speed) if speed in _SPEED_NAMES else None


def _megabits(speed_bps: int | None) -> int | None:
    return None if speed_bps is None else max(round(speed_bps / MEGABIT), min(speed_bps, 1))


def _stated_lag_speed(interface: Interface, state: State) -> Value | None:
    return _megabits(state.settings.stated_speed_bps(interface.name))


def _lag_speed(interface: Interface, state: State) -> Value | None:
    """It is also the one leaf that can hold a speed for which `port-speed` has no name."""
    stated = state.settings.stated_speed_bps(interface.name)
    named = stated is None and not interface.bundle and interface.speed_bps in _SPEED_NAMES
    return None if named else _megabits(state.speed_bps(interface))


ENABLED = _of_interface("config/enabled", lambda interface, _: interface.enabled)
PORT_SPEED = _of_interface(f"{_ETHERNET}/config/port-speed", _stated_port_speed)
LAG_SPEED = _of_interface(f"{_AGGREGATION}/config/lag-speed", _stated_lag_speed)

LEAVES = (
    _of_interface("name", lambda interface, _: interface.name),
    _of_interface("config/name", lambda interface, _: interface.name),
    ENABLED,
    _of_interface("state/name", lambda interface, _: interface.name),
    _of_interface("state/ifindex", lambda interface, _: interface.ifindex),
    _of_interface("state/type", _type),
    # The leaf has 16 bits, and Linux's loopback has an MTU of 65,536.
    _of_interface("state/mtu", lambda interface, _: min(interface.mtu, 65535)),
    _of_interface("state/enabled", lambda interface, _: interface.enabled),
    _of_interface("state/admin-status", lambda interface, _: "UP" if interface.enabled else "DOWN"),
    _of_interface("state/oper-status", lambda interface, _: "UP" if interface.up else "DOWN"),
    _of_interface("state/dsdn-router:connected-prefixes", _connected_prefixes),
    *link_probes.LEAVES,
    _of_interface("state/dsdn-router:label-lookup-depth", lambda *_: 2),
    *map(_interface_counter, InterfaceCounters._fields),
    PORT_SPEED,
    _of_interface(f"{_ETHERNET}/state/mac-address", _mac_address),
    _of_interface(f"{_ETHERNET}/state/port-speed", _port_speed),
    _of_interface(f"{_ETHERNET}/state/negotiated-port-speed", _port_speed),
    LAG_SPEED,
    _of_interface(f"{_AGGREGATION}/state/lag-speed", _lag_speed),
    *(_of_address(version, "ip", lambda address: str(address.ip)) for version in (4, 6)),
    *(_of_address(version, "prefix-length", lambda address: address.network.prefixlen) for version in (4, 6)),
    Leaf(f"{_INSTANCE}/name", _instance_names),
    Leaf(f"{_INSTANCE}/state/name", _instance_names),
    _next_hop_counter("packets-forwarded", 0),
    _next_hop_counter("octets-forwarded", 1),
    _of_alarm("id", lambda alarm: alarm.id),
    _of_alarm("state/id", lambda alarm: alarm.id),
    _of_alarm("state/resource", lambda alarm: alarm.resource),
    _of_alarm("state/text", lambda alarm: alarm.text),
    _of_alarm("state/severity", lambda alarm: Identity("openconfig-alarm-types", alarm.severity)),
    _of_alarm("state/type-id", lambda alarm: alarm.kind),
    Leaf(f"{_ALARM}/state/time-created", _alarm_times),
)
