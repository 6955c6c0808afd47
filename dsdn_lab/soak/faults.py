"""What hosts and operators do to a router. Each is a context: it strikes, and is undone on leaving."""

import contextlib
import signal
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from dsdn_core import rpc
from dsdn_core.proto import debug_pb2
from dsdn_core.proto.gribi_pb2 import FlushRequest
from dsdn_core.proto.gribi_pb2_grpc import gRIBIStub
from dsdn_lab.lab import configs, links, namespaces
from dsdn_lab.lab.agents import Agents
from dsdn_lab.soak.scene import Scene
from dsdn_ops import pki

Struck = contextlib.AbstractAsyncContextManager[None]
Strike = Callable[[Scene], Struck]


class Fault(NamedTuple):
    strike: Strike
    # Whether the network must be healthy again before the fault is undone.
    heals: bool


def _shell(do: str, undo: str = "") -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        await scene.run(do)
        yield
        await scene.run(undo)

    return strike


def _setting(name: str, wrong: int, right: int | None = None) -> Strike:
    undo = "" if right is None else f"echo {right} >/proc/sys/net/{name}"
    return _shell(f"echo {wrong} >/proc/sys/net/{name}", undo)


def _shadowing(priority: int) -> Strike:
    place = f"dev $PORT ingress priority {priority}"
    takes_labels = "protocol mpls_uc u32 match u32 0 0 action mirred egress redirect dev lo"
    return _shell(f"tc filter add {place} {takes_labels}", f"tc filter delete {place}")


def _dropping(one_way: bool = False, only_labelled: bool = False) -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        sender = scene.near.router if one_way else None
        await links.set_state(scene.lab, [scene.link], "drop", sender, only_labelled)
        yield
        await links.set_state(scene.lab, [scene.link], "up")

    return strike


def _killed(daemon: str, meanwhile: str = "") -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        await scene.stop(daemon)
        await scene.run(meanwhile)
        yield
        await scene.start(daemon)

    return strike


def _restarted(daemon: str, meanwhile: str = "", undo: str = "") -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        await scene.stop(daemon)
        await scene.run(meanwhile)
        await scene.start(daemon)
        yield
        await scene.run(undo)

    return strike


def _frozen(daemon: str) -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        scene.signal(daemon, signal.SIGSTOP)
        yield
        scene.signal(daemon, signal.SIGCONT)

    return strike


@contextlib.asynccontextmanager
async def _disk_read_only(scene: Scene) -> AsyncIterator[None]:
    """The link flaps too, so that there is something to write."""
    async with contextlib.AsyncExitStack() as stack:
        for name in ("agent-state", "router-state"):
            stack.callback(namespaces.unmount, scene.router.path(name))
            await scene.run(f"mount -o bind,ro $FILES/{name} $FILES/{name}")
        await scene.run("ip link set $PORT down; ip link set $PORT up")
        yield


@contextlib.asynccontextmanager
async def _broken_reload(scene: Scene) -> AsyncIterator[None]:
    path = scene.router.path("agent.yaml")
    saved = path.read_bytes()
    path.write_bytes(saved + b"helo: {\n")
    scene.signal("agent", signal.SIGHUP)
    yield
    path.write_bytes(saved)
    scene.signal("agent", signal.SIGHUP)


def _reconfigured(wrong: str, right: str) -> Strike:
    @contextlib.asynccontextmanager
    async def strike(scene: Scene) -> AsyncIterator[None]:
        configs.reconfigure(scene.router, wrong.replace("$PORT", scene.near.interface))
        yield
        configs.reconfigure(scene.router, right.replace("$PORT", scene.near.interface))

    return strike


@contextlib.asynccontextmanager
async def _drained(scene: Scene) -> AsyncIterator[None]:
    async with Agents(scene.lab) as agents:
        await agents.call(scene.near.router, "Drain", debug_pb2.DrainRequest())
        yield
        await agents.call(scene.near.router, "Drain", debug_pb2.DrainRequest(undrain=True))


def _with_certificate(scene: Scene, name: str, ca: str = "ca", days: int = 1) -> Struck:
    folder = scene.lab.path(ca)
    authority = pki.load_authority(folder) if folder.exists() else pki.create_authority(folder)
    files = pki.issue(authority, name, scene.router.path(f"tls{scene.number}"), days)
    tls = {"ca": str(files.ca), "cert": str(files.cert), "key": str(files.key)}
    return scene.restarted_with("agent", router_id=name, tls=tls)


@contextlib.asynccontextmanager
async def _fib_flushed(scene: Scene) -> AsyncIterator[None]:
    """By another gRIBI client."""
    async with rpc.open_channel(scene.router.address("router")) as channel:
        await gRIBIStub(channel).Flush(FlushRequest(override={}, all={}), timeout=60)
    yield


def _dropping_streams(where: str) -> Strike:
    rules = "".join(f"{where} tcp {end} 9350 drop; " for end in ("sport", "dport"))
    table = f"table inet soak {{ chain input {{ type filter hook input priority 0; {rules} }}; }}"
    return _shell(f'nft "{table}"', "nft delete table inet soak")


_REMOVE_FILTERS = "tc qdisc delete dev $PORT clsact"
_RAISE = "ip link set $PORT up"
_FORGET_MTUS = (
    "for host in $HOSTS; do for v in 4 6; do nsenter --net=$host ip -$v route flush cache; done; done"
)
_BOTH_MTUS = "ip link set $PORT mtu {0}; $FAR ip link set $FAR_PORT mtu {0}"
_IN_A_BRIDGE = (
    "ip link add br0 up type bridge; ip link set {} master br0; ip neighbour flush all",
    "ip link delete br0",
)
_ADD_EDGE_IPV6 = "ip address replace $EDGE_IPV6 dev $EDGE nodad"
# Linux drops a port's IPv6 addresses, and the routes through it, when it is shut.
_HOST_BACK = """
    $HOST ip link set $HOST_PORT up
    $HOST ip address replace $HOST_IPV6 dev $HOST_PORT nodad
    $HOST ip route replace default via ${EDGE_IPV4%/*}; $HOST ip route replace default via ${EDGE_IPV6%/*}"""
_CABLE_ANEW = """
    ip link delete $PORT
    ip link add $PORT mtu $MTU type veth peer $FAR_PORT mtu $MTU netns $FAR_NAMESPACE
    ip link set $PORT up; $FAR ip link set $FAR_PORT up"""

_THAT_HEAL = {
    "qdisc-removed": _shell(_REMOVE_FILTERS),
    "qdisc-replaced": _shell(
        f"{_REMOVE_FILTERS}; tc qdisc add dev $PORT ingress || true",
        "tc qdisc delete dev $PORT parent ffff:fff1",
    ),
    "filter-shadowed": _shadowing(10),
    "device-filter-removed": _shell("tc filter delete dev dsdn0 egress"),
    "device-deleted": _shell("ip link delete dsdn0"),
    "device-down": _shell("ip link set dsdn0 down"),
    "device-mtu": _shell("ip link set dsdn0 mtu 1000", _FORGET_MTUS),
    "routes-flushed": _shell("ip -4 route flush proto 93; ip -6 route flush proto 93"),
    "neighbours-flushed": _shell("ip neighbour flush nud all"),
    "pins-removed": _shell("rm -r $PINS/net*"),
    "ipv4-forwarding-off": _setting("ipv4/ip_forward", 0),
    "ipv6-forwarding-off": _setting("ipv6/conf/all/forwarding", 0),
    "rp-filter-on": _setting("ipv4/conf/all/rp_filter", 1),
    "mac-changed": _shell("ip link set $PORT address 02:00:00:00:${ROUND%??}:${ROUND#??}"),
    "link-local-changed": _shell("ip address flush dev $PORT; ip address add fe80::$ROUND/64 dev $PORT"),
    "fib-flushed": _fib_flushed,
    "link-made-anew": _shell(_CABLE_ANEW),
    "link-flapped": _shell(
        f"for n in 1 2 3; do ip link set $PORT down; sleep 0.1; {_RAISE}; sleep 0.1; done"
    ),
    "link-narrowed": _shell(_BOTH_MTUS.format(1400), f"{_BOTH_MTUS.format('$MTU')}; {_FORGET_MTUS}"),
    "agent-restarted": _restarted("agent"),
    "agent-state-lost": _restarted("agent", "rm -r $FILES/agent-state"),
    "router-restarted": _restarted("router"),
    "router-state-lost": _restarted("router", "rm -r $FILES/router-state"),
    "metric-changed": _reconfigured("interfaces.$PORT.metric=100", "interfaces.$PORT.metric=10"),
    "router-drained": _drained,
}
_THAT_MAY_LAST = {
    "filter-shadowed-for-good": _shadowing(1),
    "port-down": _shell("ip link set $PORT down", _RAISE),
    "port-renamed": _shell(
        "ip link set $PORT down; ip link set $PORT name wan9 up",
        f"ip link set wan9 down; ip link set wan9 name $PORT; {_RAISE}",
    ),
    "port-enslaved": _shell(_IN_A_BRIDGE[0].format("$PORT"), _IN_A_BRIDGE[1]),
    "port-mtu-mismatch": _shell("ip link set $PORT mtu 1400", f"ip link set $PORT mtu $MTU; {_FORGET_MTUS}"),
    "link-local-removed": _shell("ip address flush dev $PORT", f"ip link set $PORT down; {_RAISE}"),
    "ipv6-off-on-port": _setting("ipv6/conf/$PORT/disable_ipv6", 1, 0),
    "link-silent": _dropping(),
    "link-one-way": _dropping(one_way=True),
    "link-drops-labels": _dropping(only_labelled=True),
    "main-rule-removed": _shell("ip rule delete priority 32766", "ip rule add priority 32766 lookup main"),
    "edge-route-removed": _shell("ip route delete $SUBNET", "ip route add $SUBNET dev $EDGE proto kernel"),
    "edge-forwarding-off": _setting("ipv4/conf/$EDGE/forwarding", 0, 1),
    "edge-enslaved": _shell(_IN_A_BRIDGE[0].format("$EDGE"), _IN_A_BRIDGE[1]),
    "edge-down": _shell("ip link set $EDGE down", f"ip link set $EDGE up; {_ADD_EDGE_IPV6}"),
    "edge-carrier-lost": _shell("$HOST ip link set $HOST_PORT down", _HOST_BACK),
    "edge-ipv4-removed": _shell(
        "ip address delete $EDGE_IPV4 dev $EDGE", "ip address add $EDGE_IPV4 dev $EDGE"
    ),
    "edge-ipv6-removed": _shell("ip address delete $EDGE_IPV6 dev $EDGE", _ADD_EDGE_IPV6),
    "edge-mtu": _shell("ip link set $EDGE mtu 1400", f"ip link set $EDGE mtu $EDGE_MTU; {_FORGET_MTUS}"),
    "edge-down-while-agent-restarts": _restarted(
        "agent", "ip link set $EDGE down", f"ip link set $EDGE up; {_ADD_EDGE_IPV6}"
    ),
    "disk-read-only": _disk_read_only,
    "agent-killed": _killed("agent"),
    "agent-frozen": _frozen("agent"),
    "solver-killed": _killed("solver"),
    "router-killed": _killed("router"),
    "router-frozen": _frozen("router"),
    "router-killed-and-device-deleted": _killed("router", "ip link delete dsdn0"),
    "config-broken": _broken_reload,
    "agent-ignores-core-port": _reconfigured("ignore_interfaces=[$PORT]", "ignore_interfaces=[]"),
    "router-ignores-core-port": lambda at: at.restarted_with("router", ignore_interfaces=[at.near.interface]),
    "streams-dropped-on-link": _dropping_streams("iifname $PORT"),
    "streams-dropped": _dropping_streams(""),
    "duplicate-id": lambda at: _with_certificate(at, at.neighbor.name),
    "router-renamed": lambda at: _with_certificate(at, f"{at.router.name}-new"),
    "another-ca": lambda at: _with_certificate(at, at.router.name, ca="other-ca"),
    "certificate-expired": lambda at: _with_certificate(at, at.router.name, days=0),
}
FAULTS = {name: Fault(strike, name in _THAT_HEAL) for name, strike in (_THAT_HEAL | _THAT_MAY_LAST).items()}
