"""The `router` section of the agent's config."""

from typing import Self

from pydantic import Field, SecretStr, model_validator

from dsdn_agent.platform.profile import PlatformName, Profile, platform_file
from dsdn_core.config import Section
from dsdn_core.endpoint import Endpoint


class RouterConfig(Section):
    """How to reach the router. What is left out comes from the platform's profile."""

    platform: PlatformName = "linux"
    profile: Profile = Profile()
    gnmi: Endpoint | None = None
    gribi: Endpoint | None = None
    username: str | None = None
    password: SecretStr | None = None
    ack_timeout_s: float = Field(5, gt=0)
    audit_interval_s: float = Field(4, gt=0)

    @property
    def whole_profile(self) -> Profile:
        usual = platform_file(self.platform).profile
        said = {key: getattr(self.profile, key) for key in self.profile.model_fields_set}
        return usual.model_copy(update=said) if said else usual

    @model_validator(mode="after")
    def _login_can_be_sent(self) -> Self:
        login = (self.username or "") + (self.password.get_secret_value() if self.password else "")
        if not (login.isascii() and login.isprintable()):
            raise ValueError("gRPC can send only printable ASCII as `username` and `password`")
        return self
