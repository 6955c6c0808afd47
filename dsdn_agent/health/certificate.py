"""Watches this router's TLS files. Running streams outlive a bad certificate, so nothing else would tell."""

import asyncio
import time
from collections.abc import Iterable

from dsdn_agent.bus import Bus
from dsdn_agent.certificates import Validity, check_certificate
from dsdn_core.errors import InputError
from dsdn_core.rpc import Tls

LOOK_SECONDS = 2.0
RECHECK_SECONDS = 3600.0
WARNING_DAYS = 30
# So that a certificate which lives for days is not warned of from its first.
WARNING_SHARE = 1 / 3
DAY = 86_400


async def watch_certificate(bus: Bus, tls: Tls) -> None:
    checked, recheck_at = None, 0.0
    while True:
        stamps, now = _stamps(tls), time.time()
        if stamps != checked or not recheck_at - RECHECK_SECONDS <= now < recheck_at:
            checked, recheck_at = stamps, _check(bus, tls, now)
        await asyncio.sleep(LOOK_SECONDS)


def expiry_warnings(validities: Iterable[Validity], now: float) -> list[str]:
    return [
        f"{subject} expires on {time.strftime('%Y-%m-%d at %H:%M UTC', time.gmtime(not_after))}; "
        "renew it with `dsdn pki`"
        for subject, not_before, not_after in validities
        if not_after - now < min(WARNING_DAYS * DAY, WARNING_SHARE * (not_after - not_before))
    ]


def _check(bus: Bus, tls: Tls, now: float) -> float:
    """Returns when to check again."""
    assert tls.ca and tls.cert and tls.key
    try:
        validities = check_certificate(bus.config.value.router_id, tls.ca, tls.cert, tls.key)
    except InputError as error:
        bus.report("certificate", "certificate", [f"no new adjacency can form: {error}"])
        bus.warn("certificate", "certificate", [])
        return now
    bus.report("certificate", "certificate", [])
    bus.warn("certificate", "certificate", expiry_warnings(validities, now))
    expiry = min(each.not_after for each in validities)
    bus.certificate_expiry.publish(expiry)
    return min(expiry, now + RECHECK_SECONDS)


def _stamps(tls: Tls) -> list[tuple[int, int]] | None:
    try:
        found = [path.stat() for path in (tls.ca, tls.cert, tls.key) if path]
    except OSError:
        return None
    return [(each.st_ino, each.st_ctime_ns) for each in found]
