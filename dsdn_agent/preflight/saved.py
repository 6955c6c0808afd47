"""What preflight found, for a bug report. It takes chosen facts, and never the config as a whole."""

import ipaddress
import re
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from dsdn_agent.config import AgentConfig
from dsdn_agent.preflight.report import Finding, Report, without

_WORD = re.compile(r"[0-9A-Fa-f:.]*[0-9A-Fa-f]")


def bug_report(config: AgentConfig, report: Report, findings: Iterable[Finding]) -> dict[str, Any]:
    router, profile = config.router, report.platform.profile
    endpoints = (each.address for each in (router.gnmi, router.gribi) if each)
    hosts = (address if address.startswith("unix:") else address.rpartition(":")[0] for address in endpoints)
    private = [*report.secrets, *hosts, router.username or ""]

    def public(text: str) -> str:
        return _WORD.sub(_unless_an_address, without(private, text))

    return {
        "dsdn": version("dsdn"),
        "platform": router.platform,
        "profile": type(profile).model_validate(dict(profile)).model_dump(mode="json"),
        "models": [public(each) for each in report.models],
        "checks": [
            {"check": public(each.check), "result": each.result, "detail": public(each.detail)}
            for each in findings
        ],
    }


def _unless_an_address(match: re.Match[str]) -> str:
    # An IPv4 address may have a port after it.
    for text in match[0], match[0].rpartition(":")[0]:
        try:
            ipaddress.ip_address(text)
        except ValueError:
            continue
        return "ADDRESS"
    return match[0]
