"""What preflight has found, and the configuration that would put it right."""

import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import grpc
import yaml

from dsdn_agent.config import AgentConfig
from dsdn_agent.platform import platform_of
from dsdn_agent.platform.profile import platform_file
from dsdn_core import rpc

Result = Literal["ok", "warning", "missing", "skipped"]
# Keys of a profile.
Changes = dict[str, Any]

ROUTER_ERRORS = (grpc.aio.AioRpcError, TimeoutError)

_NEED_OF_CODE = {
    grpc.StatusCode.UNAUTHENTICATED: "login",
    grpc.StatusCode.PERMISSION_DENIED: "login",
    grpc.StatusCode.RESOURCE_EXHAUSTED: "rate_limit",
}


class Finding(NamedTuple):
    check: str
    result: Result
    detail: str
    # Lines for the router's configuration, and for the agent's.
    router_fix: str = ""
    agent_fix: str = ""


class Report:
    def __init__(self, config: AgentConfig) -> None:
        self.findings: list[Finding] = []
        # Later checks use the profile that earlier ones have found to work.
        self.platform = platform_of(config.router)
        # The part of a config that follows from the findings.
        self.settings: dict[str, Any] = {"router": {"platform": config.router.platform}}
        if said := config.router.profile.model_dump(mode="json"):
            self.settings["router"]["profile"] = said
        # As gNMI's Capabilities lists them.
        self.models: list[str] = []
        logins = (each for each in (config.router, config.mqtt) if each)
        self.secrets = [each.password.get_secret_value() for each in logins if each.password]
        self._file = platform_file(config.router.platform)
        username = config.router.username or self._file.username
        self._values = {"username": username, **config.labels.bounds}

    def add(
        self, check: str, result: Result, detail: str, need: str = "", agent_fix: str = "", **values: object
    ) -> None:
        """`need` names lines in the platform's `setup`."""
        if result == "ok" and any(each.check == check for each in self.findings):
            # It works only with a change that has been reported.
            return
        router_fix = self._file.lines_for(need, **self._values, **values)
        # A router's error may repeat what it was sent.
        self.findings.append(Finding(check, result, without(self.secrets, detail), router_fix, agent_fix))

    def adopt(self, check: str, detail: str, changes: Changes, result: Result = "missing") -> None:
        """The check passes with these changes to the profile."""
        self.platform = self.platform.with_profile(**changes)
        self.settings["router"].setdefault("profile", {}).update(changes)
        fix = yaml.safe_dump({"profile": changes}, default_flow_style=True, width=10_000)
        self.add(check, result, detail, agent_fix=f"router: {fix.strip()}")

    def failed(self, check: str, error: Exception, need: str, agent_fix: str = "") -> None:
        if isinstance(error, grpc.aio.AioRpcError) and error.code() in _NEED_OF_CODE:
            need = _NEED_OF_CODE[error.code()]
            agent_fix = "router: {username: NAME, password: PASSWORD}" if need == "login" else ""
        self.add(check, "missing", why(error), need, agent_fix)

    def entries_may_remain(self) -> None:
        if all(each.check != "leftovers" for each in self.findings):
            self.add(
                "leftovers", "warning", "trial entries may remain; the agent removes them when it starts"
            )


def why(error: Exception) -> str:
    if isinstance(error, grpc.aio.AioRpcError):
        return rpc.describe(error)
    return str(error) or "the router does not answer"


def without(secrets: Iterable[str], text: str) -> str:
    for secret in filter(None, secrets):
        # A short one, such as a lab's `admin`, is also a part of ordinary words.
        pattern = re.escape(secret) if len(secret) > 5 else rf"(?<![\w-]){re.escape(secret)}(?![\w-])"
        text = re.sub(pattern, "***", text)
    return text
