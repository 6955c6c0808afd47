"""How a config file names a gRPC service and its TLS files."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import TypeAdapter, WrapValidator, field_validator, model_validator

from dsdn_core.config import Section
from dsdn_core.rpc import Tls, split_address


class TlsConfig(Section):
    """A client needs `ca`. A server needs `cert` and `key`, and with `ca` admits only that CA's clients."""

    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    # The name to expect in the server's certificate, where that is not the address.
    server_name: str | None = None

    @model_validator(mode="after")
    def _cert_has_key(self) -> Self:
        if (self.cert is None) != (self.key is None):
            raise ValueError("`cert` and `key` go together")
        return self

    def files(self) -> Tls:
        return Tls(self.ca, self.cert, self.key, self.server_name)


class Endpoint(Section):
    """`unix:PATH` or `HOST:PORT`, alone or as `address` beside `tls`."""

    address: str
    tls: TlsConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, value: object) -> object:
        return {"address": value} if isinstance(value, str) else value

    @field_validator("address")
    @classmethod
    def _well_formed(cls, address: str) -> str:
        if not address.startswith("unix:"):
            split_address(address)
        return address

    def tls_files(self) -> Tls | None:
        return self.tls.files() if self.tls else None


def _one_or_several(value: object, _: object) -> Endpoint | tuple[Endpoint, ...]:
    """Left to pydantic, a mistake in either form would be reported as a mistake in both."""
    if not isinstance(value, list | tuple):
        return Endpoint.model_validate(value)
    endpoints = TypeAdapter(tuple[Endpoint, ...]).validate_python(value)
    if not endpoints or len({each.address for each in endpoints}) < len(endpoints):
        raise ValueError("expected one address or more, each given once")
    return endpoints


Endpoints = Annotated[Endpoint | tuple[Endpoint, ...], WrapValidator(_one_or_several)]
