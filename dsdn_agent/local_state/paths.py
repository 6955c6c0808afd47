"""The gNMI paths that the agent reads. Only an interface's status is required; the rest go by name."""

from dsdn_agent.platform.profile import Profile

Paths = dict[str, list[str]]

_INTERFACE = "interfaces/interface[name=*]"
_SUBINTERFACE = f"{_INTERFACE}/subinterfaces/subinterface[index=*]"
_ADDRESS = "addresses/address[ip=*]/state/prefix-length"
_MEMBER = "network-instances/network-instance[name=*]/interfaces/interface[id=*]/state"
_BFD = "bfd/interfaces/interface[id=*]"
_BFD_STATES = ("remote-session-state", "session-state")
_FAMILIES = ("ipv4", "ipv6")

REQUIRED = [f"{_INTERFACE}/state/oper-status"]
# In SR Linux's own model, whose paths have no origin.
MPLS_MTU = "interface[name=*]/subinterface[index=*]/mpls-mtu"
# Only preflight reads these.
NEIGHBORS = [
    f"{_SUBINTERFACE}/{each}/neighbors/neighbor[ip=*]/state/link-layer-address" for each in _FAMILIES
]

_STATE = {
    **{name: [f"{_INTERFACE}/state/{name}"] for name in ("admin-status", "type", "ifindex", "mtu")},
    **{
        name: [f"{_INTERFACE}/ethernet/state/{name}"]
        for name in ("port-speed", "negotiated-port-speed", "mac-address")
    },
    "lag-speed": [f"{_INTERFACE}/aggregation/state/lag-speed"],
    "ip-mtu": [f"{_SUBINTERFACE}/{family}/state/mtu" for family in _FAMILIES],
    **{f"{family}-addresses": [f"{_SUBINTERFACE}/{family}/{_ADDRESS}"] for family in _FAMILIES},
    "vlan-addresses": [f"{_INTERFACE}/routed-vlan/{family}/{_ADDRESS}" for family in _FAMILIES],
    "subinterface-status": [f"{_SUBINTERFACE}/state/oper-status"],
    "instance-members": [f"{_MEMBER}/interface", f"{_MEMBER}/subinterface"],
}
# Not OpenConfig's: only `dsdn router` has them.
_OUR_STATE = {name: [f"{_INTERFACE}/state/{name}"] for name in ("connected-prefixes", "label-lookup-depth")}

_OPENCONFIG_BFD = [
    *(f"{_BFD}/interface-ref/state/{name}" for name in ("interface", "subinterface")),
    *(f"{_BFD}/peers/peer[local-discriminator=*]/state/{name}" for name in _BFD_STATES),
]
_SRLINUX_BFD = [
    f"bfd/network-instance[name=*]/peer[local-discriminator=*]/{name}"
    for name in ("ipv6-link-local-interface", "ipv4-unnumbered-interface", "remote-address", *_BFD_STATES)
]

# What goes wrong without each.
COSTS = {
    "admin-status": "only oper-status tells that a port is down",
    "type": "loopbacks get hellos",
    "ifindex": "IPFIX records cannot be tied to a port",
    "mtu": "a port's MTU is not checked",
    "ip-mtu": "a port that gives no MTU of its own is not checked",
    "mpls-mtu": "the room for labels is not checked",
    "port-speed": "capacity may have to be configured",
    "negotiated-port-speed": "capacity is the configured speed",
    "lag-speed": "a bundle's capacity must be configured",
    "mac-address": "neighbours must resolve our address themselves",
    "ipv4-addresses": "no connected IPv4 prefix is advertised",
    "ipv6-addresses": "no connected IPv6 prefix is advertised",
    "vlan-addresses": "the prefixes of VLAN interfaces are not advertised",
    "subinterface-status": "a subinterface's prefixes are advertised while it is down",
    "instance-members": "prefixes in VRFs are advertised, unless `ignore_interfaces` lists their ports",
    "connected-prefixes": "connected prefixes follow addresses, and not routes",
    "label-lookup-depth": "bypasses go round links, and not round routers",
    "bfd": "only hellos find a silent failure",
    "interface-counters": "utilisation is not shown, and IPFIX is not corrected",
    "next-hop-counters": "next hops measure no demand",
    "programmed-index": "a next hop's counters count only if its key is our index",
}


def state_paths(profile: Profile) -> Paths:
    ours = _OUR_STATE if profile.kernel_routing else {}
    bfd = {"bfd": _OPENCONFIG_BFD} if profile.bfd == "openconfig" else {}
    return _wanted(_STATE | ours | bfd, profile)


def native_paths(profile: Profile) -> Paths:
    bfd = {"bfd": _SRLINUX_BFD} if profile.bfd == "srlinux" else {}
    return _wanted({"mpls-mtu": [MPLS_MTU]} | bfd, profile)


def counter_paths(profile: Profile, next_hops: bool) -> Paths:
    paths = {"interface-counters": [f"{_INTERFACE}/state/counters/{way}-octets" for way in ("in", "out")]}
    if next_hops:
        instance = f"network-instances/network-instance[name={profile.default_instance}]"
        state = f"{instance}/afts/next-hops/next-hop[index=*]/state"
        paths["programmed-index"] = [f"{state}/programmed-index"]
        paths["next-hop-counters"] = [f"{state}/counters/octets-forwarded"]
    return _wanted(paths, profile)


def _wanted(paths: Paths, profile: Profile) -> Paths:
    return {name: each for name, each in paths.items() if name not in profile.skip_paths}
