"""Numbers that every router derives alike from names."""

import hashlib
from functools import lru_cache

# Before a site's name, wherever a router's could stand too.
SITE_PREFIX = "site:"
# No Linux device can have this name. `dsdn router` discards what a next hop sends there.
DISCARD_INTERFACE = "null/0"


def stable_id(*parts: str) -> int:
    """A 64-bit id that is the same in every process and release."""
    digest = hashlib.blake2b("\0".join(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


@lru_cache(maxsize=4096)
def router_key(name: str) -> int:
    return stable_id("router", name)


def site_key(name: str) -> int:
    return stable_id("site", name)


@lru_cache(maxsize=4096)
def link_key(router: str, interface: str) -> int:
    return stable_id("link", router, interface)


def certificate_name(router: str) -> str:
    """The DNS name that binds a certificate to a router id, which may itself be any text."""
    return f"r{hashlib.sha256(router.encode()).hexdigest()[:40]}.dsdn"


def operator_name(operator: str) -> str:
    """As `certificate_name`, and never that of a router."""
    return "o" + certificate_name(operator)[1:]
