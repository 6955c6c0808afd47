"""Where the router refuses what the profile says, this tries the other ways that the agent has."""

import itertools
from collections.abc import Awaitable, Callable, Iterator
from typing import get_args

import grpc

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.fib import LABELS, NextHop
from dsdn_agent.platform import Platform
from dsdn_agent.platform.profile import NextHopAddress, platform_file
from dsdn_agent.preflight.hops import Ports
from dsdn_agent.preflight.report import Changes, Report, why
from dsdn_agent.preflight.trial import IPV4_PREFIX, NO_FIB_ACK, PREFIXES, Trial, run_trial
from dsdn_agent.programmer.gribi import Reading
from dsdn_agent.programmer.static_labels import StaticLabelError

# Returns what went wrong, if anything.
Attempt = Callable[[Trial, NextHop], Awaitable[str]]

ID_WIDTHS = (48, 32, 31, 24)


class Adapter:
    """Each attempt has a session of its own, and leaves nothing. What works goes into the report."""

    def __init__(self, config: AgentConfig, ports: Ports, before: Reading, report: Report) -> None:
        self._config = config
        self._ports = ports
        self._before = before
        self._report = report

    async def routes(self) -> str:
        """Returns why no route can be written, if so."""
        error = await self._try(_route, {"label_entries": "gribi"})
        for changes in self._other_next_hops(ids_are_taken=error == NO_FIB_ACK) if error else ():
            if not await self._try(_route, changes | {"label_entries": "gribi"}):
                self._report.adopt("IPv4 route", error, changes)
                return ""
        return error

    async def pushes(self) -> None:
        other = "stack" if self._report.platform.profile.label_push != "stack" else "encap-headers"
        error = await self._try(_push, {"label_entries": "gribi"})
        if error and not await self._try(_push, {"label_push": other, "label_entries": "gribi"}):
            self._report.adopt("label push", error, {"label_push": other})

    async def label_entries(self) -> str:
        """Returns why no label can be installed, if so."""
        error = await self._try(_label, {})
        for changes in self._other_label_entries() if error else ():
            if not await self._try(_label, changes):
                self._report.adopt("label entry", error, changes)
                return ""
        return error

    def _other_next_hops(self, ids_are_taken: bool) -> Iterator[Changes]:
        profile = self._report.platform.profile
        widths = [None, *(bits for bits in ID_WIDTHS if bits < profile.id_bits and not ids_are_taken)]
        kinds = [None, *(kind for kind in get_args(NextHopAddress) if kind != profile.next_hop_address)]
        for kind, bits in itertools.product(kinds, widths):
            if kind or bits:
                yield {key: value for key, value in (("id_bits", bits), ("next_hop_address", kind)) if value}

    def _other_label_entries(self) -> Iterator[Changes]:
        """The best first: only gRIBI's have bypasses, and a pop for IPv4 alone may lose the rest."""
        profile, usual = self._report.platform.profile, platform_file(self._config.router.platform).profile
        for method in dict.fromkeys(("gribi", usual.label_entries, "openconfig")):
            if method != profile.label_entries:
                yield {"label_entries": method}
        if profile.label_entries == "eos-cli" and profile.payload_type == "auto":
            yield {"payload_type": "ipv4"}

    async def _try(self, attempt: Attempt, changes: Changes) -> str:
        platform: Platform = self._report.platform.with_profile(**changes)
        if (hop := self._ports.trial_hop(platform.profile)) is None:
            return f"no link has an address for `next_hop_address: {platform.profile.next_hop_address}`"

        async def job(trial: Trial) -> str:
            error = await attempt(trial, hop)
            await trial.remove_all()
            return error

        try:
            return await run_trial(self._config, platform, self._before, job)
        except StaticLabelError as error:
            return f"gNMI: {error}"
        except grpc.aio.AioRpcError as error:
            # Some routers end the session over an entry. No other way would mend any other error.
            if error.code() != grpc.StatusCode.INVALID_ARGUMENT:
                raise
            self._report.entries_may_remain()
            return why(error)


async def _route(trial: Trial, hop: NextHop) -> str:
    if error := await trial.add_route(hop):
        return error
    # A router may cut an id short and say nothing.
    found = (await trial.session.read_fib()).fib.get(PREFIXES, {}).get(IPV4_PREFIX)
    return "" if found == trial.id_of(hop) else "the route does not read back with the id that it was given"


async def _push(trial: Trial, hop: NextHop) -> str:
    return await trial.add_route(hop._replace(push=trial.spare_labels(1)))


async def _label(trial: Trial, hop: NextHop) -> str:
    (label,) = trial.spare_labels(1)
    # It was chosen by a reading of another kind of label, which does not show these.
    if label in (await trial.session.read_fib()).fib.get(LABELS, {}):
        return f"label {label} is in use"
    error = await trial.add_label(hop)
    # What follows the colon is advice to run preflight.
    if error := error or trial.session.shortfall.partition(":")[0]:
        return error
    found = (await trial.session.read_fib()).fib.get(LABELS, {})
    return "" if label in found else "the label does not read back"
