"""The editions that a router keeps across a restart. Later releases may add keys."""

import contextlib

from pydantic import BaseModel, ConfigDict

from dsdn_agent.model.policy import Edition, read_edition
from dsdn_core.errors import InputError

VERSION = 1
POLICY_FILE_NAME = "agent-policies.json"


class StoredPolicies(BaseModel):
    model_config = ConfigDict(extra="allow", ser_json_bytes="base64", val_json_bytes="base64")

    version: int = VERSION
    # As their authors signed them, the oldest first.
    editions: list[bytes] = []
    lost: list[int] = []

    def read_editions(self) -> list[Edition]:
        """They were checked when they came, and outlive their authors' certificates."""
        found = []
        for raw in self.editions:
            with contextlib.suppress(InputError):
                found.append(read_edition(raw))
        return found
