"""The kernel's settings that dSDN's traffic depends on."""

from collections.abc import Collection
from pathlib import Path

_NET = Path("/proc/sys/net")
_IPV4 = _NET / "ipv4/conf"
_FORWARDING = {4: _NET / "ipv4/ip_forward", 6: _NET / "ipv6/conf/all/forwarding"}


class Forwarding:
    """Whether a host routes is for its operator to say. Once it does, no other tool may stop it."""

    def __init__(self) -> None:
        # The IP versions that are not forwarded, and the ports from which IPv4 is not, unlike others.
        self.off: set[int] = set()
        self.closed_ports: set[str] = set()
        self._seen_on: set[int] = set()

    def restore(self, ports: Collection[str], own: Collection[str]) -> list[str]:
        """IPv4 must be forwarded from the `own` ones among the ports. Returns what changed."""
        changes = []
        for version in sorted(self._seen_on):
            changes += _write(_FORWARDING[version], 1)
            if changes and version == 4:
                # That has opened every port.
                for name in self.closed_ports:
                    _write(_IPV4 / name / "forwarding", 0)
        closed = {name for name in ports if _read(_IPV4 / name / "forwarding") == 0}
        now = {version: _read(path) for version, path in _FORWARDING.items()}
        if 4 in self._seen_on and not now[4]:
            # It has just been turned off again, and its event is on the way.
            return changes
        self._seen_on |= {version for version, value in now.items() if value}
        self.off = {version for version, value in now.items() if value == 0}
        if now[4] or set(ports) - closed - set(own):
            self.off.discard(4)
            changes += [change for name in own for change in _write(_IPV4 / name / "forwarding", 1)]
        self.closed_ports = set() if 4 in self.off else closed - set(own)
        return changes


def forwarding_that_is_off() -> list[str]:
    return [".".join(path.parts[3:]) for path in _FORWARDING.values() if _read(path) == 0]


def is_ipv6_off(name: str) -> bool:
    return bool(_read(_NET / "ipv6/conf" / name / "disable_ipv6"))


def enable_ipv6(name: str) -> list[str]:
    return _write(_NET / "ipv6/conf" / name / "disable_ipv6", 0)


def exempt_from_rp_filter(names: Collection[str], no_longer: Collection[str]) -> list[str]:
    """Turn the filter off on these interfaces, and leave it as it is on all others. Returns what changed.

    Traffic arrives on a core port while the way back to its source is dSDN's device, so it would fail.
    The kernel takes the higher of an interface's setting and that of `all`. A port that is `no_longer`
    core gets the default.
    """
    wanted = dict.fromkeys(no_longer, _read(_IPV4 / "default/rp_filter") or 0)
    if everywhere := _read(_IPV4 / "all/rp_filter"):
        others = (each.name for each in _IPV4.iterdir() if each.name != "all" and each.name not in names)
        for name in others:
            wanted[name] = max(everywhere, wanted.get(name, 0), _read(_IPV4 / name / "rp_filter") or 0)
    wanted |= dict.fromkeys([*names, "all"], 0)
    return [change for name, value in wanted.items() for change in _write(_IPV4 / name / "rp_filter", value)]


def _write(path: Path, value: int) -> list[str]:
    """Returns the change as an argument of `sysctl -w`, or nothing if there is none to make."""
    if _read(path) in (value, None):
        return []
    path.write_text(str(value))
    return [f"net/{path.relative_to(_NET)}={value}"]


def _read(path: Path) -> int | None:
    try:
        return int(path.read_text())
    except OSError:
        return None
