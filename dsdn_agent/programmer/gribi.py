"""Our entries in gRIBI's messages, and a session with the router."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import grpc

from dsdn_agent.model.fib import (
    GROUPS,
    LABELS,
    NEXT_HOPS,
    WIDE_ID_BITS,
    EntryKey,
    Fib,
    Group,
    Kind,
    NextHop,
    Table,
    is_own,
    own_id,
)
from dsdn_agent.platform import Platform
from dsdn_agent.platform.profile import Profile
from dsdn_agent.programmer.reconciler import Operation
from dsdn_core.proto import gribi_pb2 as wire
from dsdn_core.proto.gribi_aft_pb2 import ENCAPSULATION_MPLS, Afts
from dsdn_core.proto.gribi_pb2_grpc import gRIBIStub

READ_SECONDS = 120
# A router may put its whole FIB in one message, and hellos and repairs must not wait for that.
ENTRIES_A_TURN = 100

_PARAMETERS = wire.SessionParameters(
    redundancy=wire.SessionParameters.SINGLE_PRIMARY,
    persistence=wire.SessionParameters.PRESERVE,
    ack_type=wire.SessionParameters.RIB_AND_FIB_ACK,
)


class SessionError(Exception):
    pass


class Reading(NamedTuple):
    """Our own entries, as the router holds them."""

    fib: Fib
    unprogrammed: list[EntryKey]
    # The prefixes and labels of other clients.
    foreign: set[str | int]


class GribiSession:
    def __init__(self, channel: grpc.aio.Channel, platform: Platform) -> None:
        self._platform = platform
        self._stub = gRIBIStub(channel)
        self._call: Any = None
        self._election = 0
        self._highest_election = 0

    @property
    def shortfall(self) -> str:
        """What the entries written so far cannot do, if that loses traffic."""
        return ""

    async def open(self) -> None:
        """Become the primary client."""
        self._call = self._stub.Modify(metadata=self._platform.metadata)
        await self._write(wire.ModifyRequest(params=_PARAMETERS))
        await self.read_results()
        # The answer to the lowest bid says what the highest is.
        await self.claim()
        await self.read_results()
        await self.claim()
        await self.read_results()

    def close(self) -> None:
        if self._call is not None:
            self._call.cancel()

    async def claim(self) -> None:
        """Bid above all that we have seen, to be the primary client."""
        self._election = self._highest_election = min(self._highest_election + 1, (1 << 128) - 1)
        high, low = divmod(self._election, 1 << 64)
        await self._write(wire.ModifyRequest(election_id=wire.Uint128(high=high, low=low)))

    async def send(self, operations: Iterable[Operation]) -> None:
        request = wire.ModifyRequest()
        high, low = divmod(self._election, 1 << 64)
        election, default = wire.Uint128(high=high, low=low), self._platform.default_instance
        for each in operations:
            operation = request.operation.add(
                id=each.id,
                network_instance=each.table.instance or default,
                op=wire.AFTOperation.DELETE if each.value is None else wire.AFTOperation.ADD,
                election_id=election,
            )
            _encode(operation, each, self._platform.profile)
        await self._write(request)

    async def read_results(self) -> Iterable[wire.AFTResult]:
        response = await self._call.read()
        if response is grpc.aio.EOF:
            raise SessionError("the router ended the session")
        election = response.election_id
        self._highest_election = max(self._highest_election, election.high << 64 | election.low)
        results: Iterable[wire.AFTResult] = response.result
        return results

    async def read_fib(self) -> Reading:
        fib: defaultdict[Table, dict[Any, Any]] = defaultdict(dict)
        unprogrammed: list[EntryKey] = []
        foreign: set[str | int] = set()
        profile = self._platform.profile
        request = wire.GetRequest(all=wire.Empty(), aft=wire.ALL)
        async for response in self._stub.Get(request, metadata=self._platform.metadata, timeout=READ_SECONDS):
            for number, entry in enumerate(response.entry, start=1):
                if decoded := _decode(entry, profile):
                    table, key, value = decoded
                    if table == NEXT_HOPS and not profile.reports_pop:
                        value = value._replace(pop=_pops(key, value))
                    fib[table][key] = value
                    acknowledged = profile.acks_unreferenced or table.kind > Kind.GROUP
                    if acknowledged and entry.fib_status == wire.AFTEntry.NOT_PROGRAMMED:
                        unprogrammed.append((table, key))
                elif key := entry.ipv4.prefix or entry.ipv6.prefix or entry.mpls.label_uint64:
                    foreign.add(key)
                if number % ENTRIES_A_TURN == 0:
                    await asyncio.sleep(0)
        return Reading(dict(fib), unprogrammed, foreign)

    async def _write(self, request: wire.ModifyRequest) -> None:
        try:
            await self._call.write(request)
        except asyncio.InvalidStateError:
            raise SessionError(await self._call.details() or "the router ended the session") from None


def popping_index(next_hop: NextHop) -> int:
    """A next hop's index is a hash of its content, and so tells whether it was written to pop."""
    return own_id(None, *next_hop._replace(pop=True))


def _pops(index: int, next_hop: NextHop) -> bool:
    return index == popping_index(next_hop) if index >> (WIDE_ID_BITS - 1) else bool(index & 1)


def _encode(message: wire.AFTOperation, operation: Operation, profile: Profile) -> None:
    table, key, value = operation.table, operation.key, operation.value
    if table.kind is Kind.PREFIX:
        entry: Any
        if ":" in key:
            message.ipv6.prefix, entry = key, message.ipv6.ipv6_entry
        else:
            message.ipv4.prefix, entry = key, message.ipv4.ipv4_entry
        if value is not None:
            entry.next_hop_group.value = value
            if table.instance:
                entry.next_hop_group_network_instance.value = profile.default_instance
    elif table.kind is Kind.LABEL:
        message.mpls.label_uint64 = key
        if value is not None:
            message.mpls.label_entry.next_hop_group.value = value
    elif table.kind is Kind.GROUP:
        message.next_hop_group.id = key
        if value is not None:
            message.next_hop_group.next_hop_group.MergeFromString(_group_body(value))
    else:
        message.next_hop.index = key
        if value is not None:
            body = _next_hop_body(value, profile.subinterfaces, profile.label_push)
            message.next_hop.next_hop.MergeFromString(body)


@lru_cache(maxsize=512)
def _group_body(group: Group) -> bytes:
    """After a repair, the idle classes of one target have equal groups."""
    message = Afts.NextHopGroup()
    for index, weight in group.members:
        message.next_hop.add(index=index).next_hop.weight.value = weight
    if group.backup:
        message.backup_next_hop_group.value = group.backup
    if group.metric:
        message.color.value = group.metric
    return message.SerializeToString()


@lru_cache(maxsize=4096)
def _next_hop_body(next_hop: NextHop, subinterfaces: bool, label_push: str) -> bytes:
    """The classes of one path have equal next hops, each for its own counter."""
    message = Afts.NextHop()
    message.interface_ref.interface.value = next_hop.interface
    if subinterfaces:
        message.interface_ref.subinterface.SetInParent()
    if next_hop.address:
        message.ip_address.value = next_hop.address
    if next_hop.mac:
        message.mac_address.value = next_hop.mac
    if next_hop.pop:
        message.pop_top_label.value = True
    # gRIBI lists a pushed stack from the bottom.
    if label_push == "stack":
        add = message.pushed_mpls_label_stack.add
        for label in reversed(next_hop.push):
            add().pushed_mpls_label_stack_uint64 = label
    elif next_hop.push:
        # gribigo, and so OpenConfig's tests, count headers from 1.
        header = message.encap_header.add(index=1).encap_header
        header.type = ENCAPSULATION_MPLS
        for label in reversed(next_hop.push):
            header.mpls.mpls_label_stack.add(mpls_label_stack_uint64=label)
    return message.SerializeToString()


def _decode(entry: wire.AFTEntry, profile: Profile) -> tuple[Table, Any, Any] | None:
    """None for an entry that is not ours."""
    instance = "" if entry.network_instance == profile.default_instance else entry.network_instance
    bits = profile.id_bits
    match entry.WhichOneof("entry"):
        case "ipv4" if is_own(group := entry.ipv4.ipv4_entry.next_hop_group.value, bits):
            return Table(Kind.PREFIX, instance), entry.ipv4.prefix, group
        case "ipv6" if is_own(group := entry.ipv6.ipv6_entry.next_hop_group.value, bits):
            address, slash, length = entry.ipv6.prefix.partition("/")
            return Table(Kind.PREFIX, instance), canonical_address(address) + slash + length, group
        case "mpls" if not instance and is_own(group := entry.mpls.label_entry.next_hop_group.value, bits):
            return LABELS, entry.mpls.label_uint64, group
        case "next_hop_group" if not instance and is_own(entry.next_hop_group.id, bits):
            found = entry.next_hop_group.next_hop_group
            members = sorted((each.index, each.next_hop.weight.value or 1) for each in found.next_hop)
            backup, metric = found.backup_next_hop_group.value, found.color.value
            return GROUPS, entry.next_hop_group.id, Group(tuple(members), backup, metric)
        case "next_hop" if not instance and is_own(entry.next_hop.index, bits):
            return NEXT_HOPS, entry.next_hop.index, _decode_next_hop(entry.next_hop.next_hop)
    return None


def _decode_next_hop(message: Any) -> NextHop:
    # A router may show one stack in both ways.
    stack = [each.pushed_mpls_label_stack_uint64 for each in message.pushed_mpls_label_stack] or [
        each.mpls_label_stack_uint64
        for header in sorted(message.encap_header, key=lambda header: header.index)
        for each in header.encap_header.mpls.mpls_label_stack
    ]
    return NextHop(
        interface=message.interface_ref.interface.value,
        address=canonical_address(message.ip_address.value),
        mac=message.mac_address.value.lower(),
        pop=message.pop_top_label.value,
        push=tuple(stack[::-1]),
    )


def canonical_address(address: str) -> str:
    """A router may spell an IPv6 address otherwise than we did."""
    try:
        return socket.inet_ntop(socket.AF_INET6, socket.inet_pton(socket.AF_INET6, address))
    except (OSError, ValueError):
        return address
