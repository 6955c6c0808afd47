"""What a router must remember so that a restart gives a liar nothing. Later releases may add keys."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from dsdn_agent.config import Name

VERSION = 1
TRUST_FILE_NAME = "agent-trust.json"
# A sequence number is an epoch, and below it a count that lasts three years at the highest rate.
EPOCH_BITS = 30
# In the year 2242. A clock or a stored epoch beyond it is wrong, and would use up the numbers.
_LAST_EPOCH = 1 << 33


class Signer(BaseModel):
    model_config = ConfigDict(frozen=True)

    # Of the certificate that it was last seen to use.
    fingerprint: str
    not_before: int
    # Those that its last signed links lead to.
    neighbors: tuple[Name, ...] = ()


class StoredTrust(BaseModel):
    model_config = ConfigDict(extra="allow", ser_json_bytes="base64", val_json_bytes="base64")

    version: int = VERSION
    # The highest that our sequence numbers have reached.
    epoch: Annotated[int, Field(ge=0)] = 0
    signers: dict[Name, Signer] = {}
    commands: list[bytes] = []

    def in_next_epoch(self, unix_time: float) -> "StoredTrust":
        """The file covers a clock that has gone back, and the clock a file that is lost."""
        epochs = (each for each in (1, self.epoch + 1, int(unix_time)) if each < _LAST_EPOCH)
        return self.model_copy(update={"epoch": max(epochs)})
