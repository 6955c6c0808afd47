"""A real `dsdn router` process, with either forwarder, and the wires round it."""

import contextlib
import ctypes
import json
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import grpc
from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_core.proto import router_pb2_grpc
from dsdn_core.proto.router_pb2 import TracedPacket, TraceRequest, TraceResponse
from tests.dsdn_router import frames
from tests.dsdn_router.operations import Client, label, path
from tests.support import DSDN, require_program, require_root, wait_for

PORTS = ("host0", "eth1", "eth2", "eth3", "marker")
HOST_ADDRESSES = ("10.0.0.1/24", "fd00::1/64")
MAC = "02:00:00:00:00:01"
KERNEL, DROPPED = "left to the kernel", "dropped"
_PASSES = 2
_MARKER = 999_999


class Sent(NamedTuple):
    interface: str
    labels: tuple[int, ...] = ()
    ttl: int = 63


def packet(destination="192.0.2.1", **fields):
    source = "fd00::2" if ":" in destination else "10.0.0.2"
    defaults = {"source": source, "protocol": 17, "ttl": 64, "length": 100, "destination_port": 9}
    return TracedPacket(destination=destination, **defaults | fields)


class Namespace:
    """A network namespace with no name, which ends with the process that holds it."""

    def __init__(self):
        require_root()
        self.ip_program = require_program("ip")
        self._holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        self.pid = self._holder.pid
        self.file = f"/proc/{self.pid}/ns/net"
        wait_for(lambda: not os.path.samefile(self.file, "/proc/self/ns/net"), "a namespace")  # noqa: PTH121
        self.prefix = ["nsenter", f"--net={self.file}"]
        self.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
        self.ip("link set lo up")

    def sysctl(self, **settings):
        """Names are below /proc/sys/net, with two underscores for each slash."""
        lines = (
            f"echo {value} > /proc/sys/net/{name.replace('__', '/')}" for name, value in settings.items()
        )
        self.run("sh", "-ec", "\n".join(lines))

    def route_packets(self):
        self.sysctl(ipv4__ip_forward=1, ipv6__conf__all__forwarding=1)

    def run(self, *command, **options):
        done = subprocess.run([*self.prefix, *command], capture_output=True, text=True, timeout=60, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def ip(self, *lines):
        return self.run(self.ip_program, "-batch", "-", input="\n".join(lines))

    def within(self, work):
        def enter_and_work():
            with open(self.file) as namespace:  # noqa: PTH123
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return work()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_work).result()

    def socket(self, *arguments):
        made = self.within(lambda: socket.socket(*arguments))
        made.settimeout(30)
        return made

    def close(self):
        self._holder.communicate()


class Router:
    """With the in-memory forwarder, unless it is given a namespace."""

    def __init__(self, folder, namespace=None, **config):
        folder.mkdir(exist_ok=True)
        self.namespace = namespace
        self.address = f"unix:{folder}/s"
        self.config_file = folder / "router.yaml"
        self.log = folder / "log"
        self.config = {"listen": self.address, "state_dir": str(folder), "pin_dir": str(folder / "pins")}
        if namespace is None:
            interfaces = {name: {"mac": MAC} for name in PORTS} | {"host0": {"addresses": HOST_ADDRESSES}}
            self.config |= {"forwarder": "memory", "interfaces": interfaces}
        self._prefix = namespace.prefix if namespace else []
        self._process = None
        self.start(**config)

    def start(self, **changes):
        self.config |= changes
        self.config_file.write_text(json.dumps(self.config))
        with self.log.open("w") as log:
            command = [*self._prefix, *DSDN, "router", "--config", self.config_file]
            self._process = subprocess.Popen(command, stderr=log)
        wait_for(
            lambda: "serving" in self.log.read_text() or self._process.poll() is not None, "the router", 300
        )
        assert self._process.poll() is None, self.log.read_text()
        self.channel = grpc.insecure_channel(self.address, [("grpc.use_local_subchannel_pool", 1)])
        self.gnmi = gnmi_pb2_grpc.gNMIStub(self.channel)
        self.gribi = Client(self.channel)
        self.program = self.gribi.program

    def kill(self):
        self.gribi.close()
        self.channel.close()
        self._process.kill()
        self._process.wait()

    def clean(self):
        subprocess.run([*self._prefix, *DSDN, "router", "clean", "--config", self.config_file], check=True)

    def close(self):
        self.kill()
        if os.path.ismount(self.config["pin_dir"]):
            subprocess.run(["umount", self.config["pin_dir"]], check=True)
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def get(self, text):
        """The values under a path, by the key of their innermost list."""
        request = gnmi_pb2.GetRequest(path=[gnmi_path_generator(text)], encoding="PROTO")
        return {
            [key for step in update.path.elem for key in step.key.values()][-1]: value_of(update)
            for update in self.gnmi.Get(request).notification[0].update
        }

    def alarms(self):
        """Each one's severity, by its id."""
        try:
            return self.get("/system/alarms/alarm/state/severity")
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.NOT_FOUND
            return {}

    def set(self, text, **value):
        self.gnmi.Set(gnmi_pb2.SetRequest(update=[{"path": gnmi_path_generator(text), "val": value}]))

    def set_link(self, name, up):
        self.set(f"/interfaces/interface[name={name}]/config/enabled", bool_val=up)

    def wait_for_status(self, name, status="UP"):
        wait_for(lambda: self.get("/interfaces/interface/state/oper-status").get(name) == status, name)

    def wait_for_mtu(self, name, mtu):
        wait_for(lambda: self.get("/interfaces/interface/state/mtu")[name] == mtu, f"the MTU of {name}")

    def octets(self):
        return self.get("/network-instances/.../octets-forwarded")

    def trace(self, sent, ingress="host0", count=0):
        request = TraceRequest(packet=sent, interface=ingress, count=count)
        response = router_pb2_grpc.ForwardingStub(self.channel).Trace(request)
        if response.action == TraceResponse.ACTION_FORWARD:
            return Sent(response.interface, tuple(response.packet.labels), response.packet.ttl)
        return KERNEL if response.action == TraceResponse.ACTION_KERNEL else DROPPED

    def send(self, sent, ingress="host0"):
        return self.trace(sent, ingress, count=1)

    def reset(self):
        self.gribi.flush()
        for name in PORTS:
            self.set_link(name, True)


class WiredRouter(Router):
    """With the eBPF forwarder. Each port's far end is in a namespace where we send and capture."""

    def __init__(self, folder, **config):
        self._cleanup = contextlib.ExitStack()
        inside, self.outside = (self._cleanup.enter_context(contextlib.closing(Namespace())) for _ in "io")
        inside.route_packets()
        # Tests send from one source on every port.
        inside.sysctl(ipv4__conf__all__rp_filter=0, ipv4__conf__default__rp_filter=0)
        for number, name in enumerate(PORTS):
            self.add_port(inside, name, number)
        inside.ip(*(f"address add {address} dev host0" for address in HOST_ADDRESSES))
        self._wire = self._listen(self.outside, 3)
        # Sockets for one protocol get a packet only after tc has let it pass.
        self._kernel = [self._listen(inside, protocol) for protocol in (frames.IPV4, frames.IPV6)]
        super().__init__(folder, inside, **config)
        self.reset()

    def add_port(self, inside, name, number):
        inside.ip(
            f"link add {name} index {100 + number} address {MAC} mtu 9500 type veth "
            f"peer {name} index {200 + number} mtu 9500 netns {self.outside.pid}",
            f"link set {name} up",
        )
        self.outside.ip(f"link set {name} up")

    def close(self):
        with self._cleanup:
            super().close()

    def reset(self):
        self.gribi.flush()
        self.program(*path(_MARKER, "marker"), label(_MARKER, _MARKER))
        self.outside.ip(*(f"link set {name} up" for name in PORTS))
        for name in PORTS:
            self.wait_for_status(name)

    def set_link(self, name, up):
        """The far end is changed, so the router sees only its carrier go."""
        self.outside.ip(f"link set {name} {'up' if up else 'down'}")
        self.wait_for_status(name, "UP" if up else "DOWN")

    def send(self, sent, ingress="host0"):
        """What became of a real packet, which must be what the tracer says."""
        traced = self.trace(sent, ingress)
        before = self.discards(ingress) if not isinstance(traced, Sent) else None
        outcome = self.send_frame(frames.build(sent), ingress)
        if outcome == KERNEL and self.discards(ingress) != before:
            outcome = DROPPED
        assert outcome == traced
        return outcome

    def discards(self, name):
        return self.get(f"/interfaces/interface[name={name}]/state/counters/in-discards")[name]

    def send_frame(self, frame, ingress="host0"):
        """Leaves all that came out in `self.seen`, and the packet itself in `self.captured`."""
        # Packets sent from one core keep their order, and each trip of the marker outlasts two passes
        # through the router's queue. So nothing can come after the last.
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        try:
            self._wire.sendto(frame, (ingress, 0))
            self.seen = [each for _ in range(_PASSES) for each in self._until_the_marker()]
        finally:
            os.sched_setaffinity(0, cores)
        outcome = DROPPED
        for interface, data in self.seen:
            if frames.is_ours(data):
                self.captured = frames.parse(data)
                outcome = Sent(interface, self.captured.labels, self.captured.ttl)
        for listener in self._kernel:
            listener.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while data := listener.recv(1 << 16):
                    if frames.is_ours(data) and outcome == DROPPED:
                        self.captured, outcome = frames.parse(data), KERNEL
        return outcome

    def _until_the_marker(self):
        self._wire.sendto(frames.build(packet(labels=[_MARKER])), ("marker", 0))
        while True:
            data, (interface, protocol, kind, *_) = self._wire.recvfrom(1 << 16)
            if kind != socket.PACKET_OUTGOING:
                if interface == "marker" and protocol == frames.MPLS:
                    return
                yield interface, data

    def _listen(self, namespace, protocol):
        listener = namespace.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
        return self._cleanup.enter_context(listener)


def value_of(update):
    return getattr(update.val, update.val.WhichOneof("value"))
