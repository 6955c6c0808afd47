"""Opens the kind of session that the router's profile asks for."""

import contextlib
from collections.abc import AsyncIterator, Callable

from dsdn_agent.platform import Platform
from dsdn_agent.platform.profile import Profile
from dsdn_agent.programmer.dialects.dialect import Dialect
from dsdn_agent.programmer.dialects.eos_cli import EosLabels
from dsdn_agent.programmer.dialects.openconfig import OpenConfigLabels
from dsdn_agent.programmer.dialects.srlinux import SrLinuxLabels
from dsdn_agent.programmer.gribi import GribiSession
from dsdn_agent.programmer.static_labels import StaticLabelSession
from dsdn_core import rpc


@contextlib.asynccontextmanager
async def new_session(platform: Platform, in_our_range: Callable[[int], bool]) -> AsyncIterator[GribiSession]:
    """It can read at once, and write after `open`."""
    profile = platform.profile
    async with contextlib.AsyncExitStack() as stack:
        gribi = await stack.enter_async_context(
            rpc.open_channel(platform.gribi.address, platform.gribi.tls_files())
        )
        if profile.label_entries == "gribi":
            session = GribiSession(gribi, platform)
        else:
            gnmi = await stack.enter_async_context(
                rpc.open_channel(platform.gnmi.address, platform.gnmi.tls_files())
            )
            session = StaticLabelSession(gribi, gnmi, platform, dialect_of(profile, in_our_range))
        stack.callback(session.close)
        yield session


def dialect_of(profile: Profile, in_our_range: Callable[[int], bool]) -> Dialect:
    if profile.label_entries == "eos-cli":
        return EosLabels(profile, in_our_range)
    return SrLinuxLabels(profile) if profile.label_entries == "srlinux" else OpenConfigLabels(profile)
