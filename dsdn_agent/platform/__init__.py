"""How to reach this router, and how it differs from others."""

import re
import socket
from dataclasses import dataclass, field, replace

from dsdn_agent.platform.config import RouterConfig
from dsdn_agent.platform.profile import Profile, platform_file
from dsdn_core.endpoint import Endpoint


@dataclass(frozen=True)
class Platform:
    gnmi: Endpoint
    gribi: Endpoint
    # Sent with every call.
    metadata: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    profile: Profile = field(default_factory=Profile)

    @property
    def default_instance(self) -> str:
        return self.profile.default_instance

    def with_profile(self, **changes: object) -> "Platform":
        return replace(self, profile=self.profile.model_copy(update=changes))

    def kernel_name(self, interface: str) -> str:
        names = [
            match.expand(rule.name)
            for rule in self.profile.kernel_names
            if (match := re.fullmatch(rule.match, interface))
        ]
        return next(filter(kernel_has, names), names[0]) if names else interface


def platform_of(config: RouterConfig) -> Platform:
    usual = platform_file(config.platform)
    username = config.username or (usual.username if config.password else None)
    password = config.password.get_secret_value() if config.password else ""
    metadata = (("username", username), ("password", password)) if username else ()
    return Platform(config.gnmi or usual.gnmi, config.gribi or usual.gribi, metadata, config.whole_profile)


def kernel_has(name: str) -> bool:
    try:
        return bool(socket.if_nametoindex(name))
    except (OSError, ValueError):
        return False
