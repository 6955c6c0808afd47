"""The files that trust rests on: the three of TLS, and what the agent remembers."""

import os
from pathlib import Path

import structlog
from pydantic import ValidationError

from dsdn_agent.trust.credentials import Credentials, read_credentials
from dsdn_agent.trust.stored import StoredTrust
from dsdn_core.errors import InputError
from dsdn_core.files import read_input
from dsdn_core.ids import certificate_name
from dsdn_core.rpc import Tls

log = structlog.get_logger()


class TlsFiles:
    def __init__(self, router: str, tls: Tls) -> None:
        self._name = certificate_name(router)
        self._paths = tls.ca, tls.cert, tls.key
        self._contents = self._read()
        self.credentials = read_credentials(self._name, *self._contents)

    def renewed(self) -> Credentials | None:
        """Files that are only half replaced do not displace credentials that work."""
        try:
            contents = self._read()
        except InputError:
            return None
        if contents == self._contents:
            return None
        self._contents, latest = contents, read_credentials(self._name, *contents)
        if latest.fault and not self.credentials.fault:
            log.warning("signing with the certificate from before", why=latest.fault)
            return None
        self.credentials = latest
        return latest

    def _read(self) -> list[bytes]:
        return [read_input(path) if path else b"" for path in self._paths]


class TrustFile:
    def __init__(self, directory: Path) -> None:
        self.path = directory / "agent-trust.json"

    def load(self) -> StoredTrust:
        try:
            return StoredTrust.model_validate_json(self.path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValidationError) as error:
            why = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error.strerror
            log.warning("starting without the trust file", path=str(self.path), why=why)
        return StoredTrust()

    def save(self, state: StoredTrust) -> str | None:
        """Returns what went wrong, if anything."""
        draft = self.path.with_suffix(".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                file.write(state.model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            return f"cannot write {self.path}: {error.strerror}"
        return None
