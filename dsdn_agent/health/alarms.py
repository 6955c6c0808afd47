"""What `dsdn router` cannot put right on its host, which it serves as OpenConfig alarms."""

from typing import Any

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification, entries, identity, leaf
from dsdn_agent.platform import Platform

PATHS = [f"system/alarms/alarm[id=*]/state/{name}" for name in ("resource", "text", "severity")]
LOSES_TRAFFIC = ("MAJOR", "CRITICAL")


async def follow_alarms(bus: Bus, platform: Platform) -> None:
    # LocalState reports a router that is away, and the first release's has no alarms.
    await gnmi.stay_subscribed(
        platform, gnmi.on_change(PATHS), lambda: _Alarms(bus), lambda _: _report(bus, {})
    )


class _Alarms:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._tree: Tree = {}

    def notified(self, notification: Any) -> None:
        apply_notification(self._tree, notification)
        _report(self._bus, self._tree)

    def synced(self) -> None:
        _report(self._bus, self._tree)


def _report(bus: Bus, tree: Tree) -> None:
    problems: list[str] = []
    warnings: list[str] = []
    for _, alarm in sorted(entries(tree, "system", "alarms", "alarm")):
        if text := leaf(alarm, "state", "text"):
            resource, severity = leaf(alarm, "state", "resource"), identity(leaf(alarm, "state", "severity"))
            named = f"{resource}: {text}" if resource and str(resource) not in str(text) else str(text)
            (problems if severity in LOSES_TRAFFIC else warnings).append(named)
    bus.report("alarms", "host", problems)
    bus.warn("alarms", "host", warnings)
