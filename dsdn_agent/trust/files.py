"""The three files of TLS, which may be replaced while the agent runs."""

import structlog

from dsdn_agent.trust.credentials import Credentials, read_credentials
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
