"""Hands what operators ask to StateDB, and waits until it has taken effect."""

import asyncio
import secrets

from cryptography import x509

from dsdn_agent.bus import Bus
from dsdn_agent.model.local import Intent
from dsdn_agent.model.nsu import Forget
from dsdn_agent.model.trust import REVOKE, TE, dns_name
from dsdn_agent.model.view import View
from dsdn_agent.statedb import intents
from dsdn_agent.subscription import wait_until
from dsdn_agent.trust.authorities import alternative_names
from dsdn_core import limits
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as api

COMMAND_SECONDS = 5.0
# Long enough to reach every router. A link that fails anew while it is flooded could be forgotten too.
FORGET_FLOOD_SECONDS = 5.0


def present_view(bus: Bus) -> View:
    if bus.view.value is None:
        raise OperationError("the agent is still starting")
    return bus.view.value


async def drain(bus: Bus, request: api.DrainRequest) -> None:
    view, config = present_view(bus), bus.config.value
    await _carry_out(
        bus, intents.with_drain(_intent(bus), view, config, request.neighbor, not request.undrain)
    )


async def set_te(bus: Bus, request: api.SetTeRequest) -> int:
    """Returns the switch's counter."""
    refuse_unless_routers_may_command(bus)
    intent = intents.with_te(_intent(bus), present_view(bus), request.off)
    await _carry_out(bus, intent)
    return intent.switch.counter


async def set_metric(bus: Bus, change: api.MetricChange) -> None:
    view = present_view(bus)
    if change.router not in ("", view.me):
        raise InputError(f"this is the agent of {view.me!r}")
    await _carry_out(bus, intents.with_metric(_intent(bus), view, change))


def forget(bus: Bus, request: api.ForgetRequest) -> None:
    refuse_unless_routers_may_command(bus)
    try:
        limits.check_name(request.router)
        limits.check_name(request.neighbor or request.router)
        limits.check_name(request.port or request.router)
    except ValueError as error:
        raise InputError(str(error)) from None
    new = Forget(secrets.randbits(64), request.router, request.neighbor, request.port)

    def withdraw() -> None:
        bus.forget_requests.publish(tuple(each for each in bus.forget_requests.value if each != new))

    bus.forget_requests.publish((*bus.forget_requests.value, new)[-limits.MAX_PROBLEMS :])
    asyncio.get_running_loop().call_later(FORGET_FLOOD_SECONDS, withdraw)


def in_force(bus: Bus) -> api.CommandTable:
    view, orders = present_view(bus), bus.orders.value
    rows = {key: each[:4] for key, each in orders.in_force.items()} if orders else {}
    if view.switch.counter:
        # It may have been set by a router that does not sign.
        rows[TE, ""] = TE, "", view.switch.counter, view.switch.set_by
    table = api.CommandTable()
    for kind, subject, counter, author in sorted(rows.values()):
        table.commands.add(router=view.me, kind=kind, subject=subject, counter=counter, author=author)
    return table


def is_revoked(bus: Bus, client_pem: bytes) -> bool:
    """Whether the certificate that a client of the debug API has shown is revoked."""
    certificate, orders = x509.load_pem_x509_certificate(client_pem), bus.orders.value
    names = alternative_names(certificate).get_values_for_type(x509.DNSName)
    return any(
        each.kind == REVOKE
        and dns_name(each.subject) in names
        and certificate.not_valid_before_utc.timestamp() <= each.counter
        for each in (orders.in_force.values() if orders else ())
    )


def refuse_unless_routers_may_command(bus: Bus) -> None:
    if bus.config.value.signatures.commands == "operators":
        raise OperationError(
            "`signatures.commands` allows only operators: give --operator, with what "
            "`dsdn pki issue --operator` has made"
        )


def _intent(bus: Bus) -> Intent:
    """With the last command in it, even if StateDB has not yet taken that up."""
    return intents.combined(bus.intent.value, bus.requested_intent.value)


async def _carry_out(bus: Bus, intent: Intent) -> None:
    """Returns once the intent is on disk and in our own view."""

    def is_done() -> bool:
        latest = _intent(bus)
        return bus.stored_intent.value == latest and intents.is_advertised(
            latest, present_view(bus), bus.config.value
        )

    bus.requested_intent.publish(intent)
    if not await wait_until(is_done, COMMAND_SECONDS, bus.stored_intent, bus.view):
        raise OperationError("the change is made but not yet saved, so it may not survive a restart")
