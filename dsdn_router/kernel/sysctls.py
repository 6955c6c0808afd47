"""The kernel's settings that dSDN's traffic depends on."""

from collections.abc import Collection, Iterator
from pathlib import Path

_NET = Path("/proc/sys/net")
_IPV4 = _NET / "ipv4/conf"


def forwarding_that_is_off() -> Iterator[str]:
    """Arguments for `sysctl -w`. Whether a host routes is for its operator to say."""
    for name in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        if _read(_NET / name) == 0:
            yield f"net/{name}=1"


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
    changes = []
    for name, value in (wanted | dict.fromkeys([*names, "all"], 0)).items():
        if _read(_IPV4 / name / "rp_filter") not in (value, None):
            (_IPV4 / name / "rp_filter").write_text(str(value))
            changes.append(f"{name}={value}")
    return changes


def _read(path: Path) -> int | None:
    try:
        return int(path.read_text())
    except OSError:
        return None
