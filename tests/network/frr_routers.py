"""Four FRR routers that run IS-IS and OSPF, with all that a link-state database can hold.

a ══ b      two parallel links, with TE bandwidths
│    │      a–c has another metric each way
c ─┬─┘      b, c and d share a LAN, and d is overloaded
   d
"""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support import require_program

# Each interface: its address, metric, and Gbit/s if it advertises one. A name is the same at both ends.
INTERFACES = {
    "a": {"ab1": ("10.1.1.1/30", 10, 100), "ab2": ("10.1.2.1/30", 20, 10), "ac": ("10.1.3.1/30", 30, 0)},
    "b": {"ab1": ("10.1.1.2/30", 11, 100), "ab2": ("10.1.2.2/30", 21, 10), "lan": ("10.1.4.2/24", 5, 0)},
    "c": {"ac": ("10.1.3.2/30", 40, 0), "lan": ("10.1.4.3/24", 6, 0)},
    "d": {"lan": ("10.1.4.4/24", 7, 0)},
}
HOSTNAMES = {"a": "oslo-core-router-1", "b": "bergen", "c": "bodo", "d": "alta"}


def _configs(name):
    number = "abcd".index(name) + 1
    zebra, isis, ospf = "", f"hostname {HOSTNAMES[name]}\n", ""
    isis += f"router isis t\n lsp-gen-interval 1\n net 49.0001.0000.0000.000{number}.00\n"
    isis += f" mpls-te on\n mpls-te router-address 10.255.0.{number}\n" + " set-overload-bit\n" * (
        name == "d"
    )
    ospf += f"router ospf\n ospf router-id 10.255.0.{number}\n timers throttle lsa all 0\n"
    ospf += " timers lsa min-arrival 0\n"
    ospf += f" capability opaque\n mpls-te on\n mpls-te router-address 10.255.0.{number}\n"
    ospf += " max-metric router-lsa administrative\n" * (name == "d")
    for interface, (_, metric, gbps) in INTERFACES[name].items():
        start, is_lan = f"exit\ninterface {interface}\n", interface == "lan"
        isis += f"{start} ip router isis t\n isis hello-interval 1\n isis metric {metric}\n"
        isis += " isis network point-to-point\n" * (not is_lan)
        ospf += f"{start} ip ospf area 0\n ip ospf hello-interval 1\n ip ospf dead-interval 3\n"
        ospf += f" ip ospf cost {metric}\n"
        ospf += " ip ospf network point-to-point\n" * (not is_lan)
        if gbps:
            zebra += (
                f"interface {interface}\n link-params\n enable\n max-bw {gbps * 125e6:.0f}\n delay 2500\n"
            )
            zebra += " exit-link-params\nexit\n"
    return {"zebra": zebra, "isisd": isis, "ospfd": ospf}


@contextlib.contextmanager
def frr_routers():
    """Gives a function that runs a command in vtysh on one of them."""
    ip, vtysh = require_program("ip"), require_program("vtysh")
    spaces = {name: f"dsdn-lsdb-{os.getpid()}-{name}" for name in (*INTERFACES, "switch")}

    def ip_in(name, *commands):
        subprocess.run(
            [ip, "-n", spaces[name], "-batch", "-"], input="\n".join(commands), text=True, check=True
        )

    with contextlib.ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        root.chmod(0o755)
        for space in spaces.values():
            subprocess.run([ip, "netns", "add", space], check=True)
            stack.callback(subprocess.run, [ip, "netns", "delete", space])
        cables = ("ab1", "b"), ("ab2", "b"), ("ac", "c")
        ip_in("a", *(f"link add {link} type veth peer {link} netns {spaces[far]}" for link, far in cables))
        ports = (f"link add to-{n} up master lan type veth peer lan netns {spaces[n]}" for n in "bcd")
        ip_in("switch", "link add lan up type bridge", *ports)
        for name, interfaces in INTERFACES.items():
            ip_in(
                name,
                *(
                    f"address add {each[0]} dev {link}\nlink set {link} up"
                    for link, each in interfaces.items()
                ),
            )
        for name in INTERFACES:
            (home := root / name).mkdir()
            shutil.chown(home, "frr", "frr")
            for daemon, config in _configs(name).items():
                (home / f"{daemon}.conf").write_text(config)
                files = ["-f", home / f"{daemon}.conf", "-i", home / f"{daemon}.pid", "-z", home / "zserv"]
                command = [f"/usr/lib/frr/{daemon}", *files, "--vty_socket", home, "-P", "0"]
                process = subprocess.Popen(
                    [ip, "netns", "exec", spaces[name], *command], stderr=subprocess.DEVNULL
                )
                stack.callback(process.wait)
                stack.callback(process.terminate)

        def show(name, *commands):
            arguments = [part for command in commands for part in ("-c", f"show {command}")]
            return subprocess.run(
                [vtysh, "--vty_socket", root / name, *arguments], capture_output=True, text=True
            ).stdout

        yield show
