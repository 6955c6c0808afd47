"""IPFIX messages (RFC 7011) to flow records."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dsdn_agent.local_state.ipfix.totals import Counts, Totals

MAX_SESSIONS = 64
MAX_TEMPLATES = 256
MAX_FIELDS = 256
MAX_RECORDS = 4096
MAX_SAMPLING = 1 << 24

_HEADER = struct.Struct("!HHIII")
_PAIR = struct.Struct("!HH")
_TEMPLATE_SET, _OPTIONS_TEMPLATE_SET, _FIRST_DATA_SET = 2, 3, 256
_VARIABLE_LENGTH = 0xFFFF
_ENTERPRISE_BIT = 0x8000

# Information elements, by their IANA numbers.
_OCTETS, _PACKETS, _TYPE_OF_SERVICE, _INGRESS, _IPV4_DESTINATION, _IPV6_DESTINATION, _DSCP = (
    1,
    2,
    5,
    10,
    12,
    28,
    195,
)
_TOTAL_OCTETS, _TOTAL_PACKETS, _DIRECTION = 85, 86, 61
_EGRESS = 1
# What tells flows apart: protocol, marking, ports, addresses, interfaces, VLAN, flow label and id, and start.
_FLOW_KEY = (4, 5, 195, 7, 11, 8, 12, 27, 28, 10, 14, 58, 31, 148, 22, 150, 152, 154, 156)
_SAMPLING_INTERVAL, _RANDOM_INTERVAL, _SAMPLER_ID, _SELECTOR_ID = 34, 50, 48, 302
_PACKETS_TAKEN, _PACKETS_SKIPPED, _SAMPLE_SIZE, _POPULATION = 305, 306, 309, 310
# A flow's start and end, and their ticks a second. The finest two are NTP timestamps.
_CLOCKS = ((152, 153, 1e3), (154, 155, 2.0**32), (156, 157, 2.0**32), (22, 21, 1e3), (150, 151, 1.0))


class BadIpfixError(ValueError):
    pass


class FlowRecord(NamedTuple):
    # 4 or 16 bytes.
    destination: bytes
    dscp: int
    ingress_ifindex: int
    # Already multiplied by the sampling rate.
    octets: int
    packets: int
    seconds: float
    # It counts from the start of a flow that may go on, so the next record may soon take its place.
    is_total: bool = False


class _Template(NamedTuple):
    # Element and length. An enterprise's own elements are numbered 0.
    fields: tuple[tuple[int, int], ...]
    is_options: bool


@dataclass
class _Session:
    templates: dict[int, _Template] = field(default_factory=dict)
    # By sampler; None is the latest that the exporter has announced.
    sampling: dict[int | None, float] = field(default_factory=dict)


class Decoder:
    def __init__(self, default_sampling: int = 1) -> None:
        # Data that came before its template, which is normal for a while after either side starts.
        self.without_template = 0
        self._default_sampling = default_sampling
        self._sessions: dict[tuple[object, int], _Session] = {}
        self._totals = Totals()

    def decode(self, message: bytes, exporter: object) -> list[FlowRecord]:
        """A malformed message changes nothing, not even the templates."""
        if len(message) < _HEADER.size:
            raise BadIpfixError("it is shorter than a header")
        version, length, _, _, domain = _HEADER.unpack_from(message)
        if version != 10 or length != len(message):
            raise BadIpfixError(f"its header says version {version} and {length} bytes, of {len(message)}")
        known = self._sessions.get((exporter, domain), _Session())
        session = _Session(dict(known.templates), dict(known.sampling))
        records: list[tuple[FlowRecord, dict[int, bytes]]] = []
        budget = MAX_RECORDS
        for set_id, body in _sets(message):
            if set_id in (_TEMPLATE_SET, _OPTIONS_TEMPLATE_SET):
                _read_templates(body, set_id == _OPTIONS_TEMPLATE_SET, session.templates)
            elif template := session.templates.get(set_id):
                for values in _data_records(body, template):
                    if (budget := budget - 1) < 0:
                        raise BadIpfixError("it has too many records")
                    if template.is_options:
                        _learn_sampling(values, session)
                    elif record := self._flow_record(values, session):
                        records.append((record, values))
            elif set_id >= _FIRST_DATA_SET:
                self.without_template += 1
        self._remember((exporter, domain), session)
        return [
            self._since_last(record, (exporter, domain, *map(values.get, _FLOW_KEY)))
            if record.is_total
            else record
            for record, values in records
        ]

    def _since_last(self, record: FlowRecord, flow: tuple[object, ...]) -> FlowRecord:
        new = self._totals.since_last(flow, Counts(record.octets, record.packets, record.seconds))
        return record if new is None else record._replace(**new._asdict(), is_total=False)

    def _remember(self, key: tuple[object, int], session: _Session) -> None:
        self._sessions.pop(key, None)
        if session.templates:
            self._sessions[key] = session
        if len(self._sessions) > MAX_SESSIONS:
            del self._sessions[next(iter(self._sessions))]

    def _flow_record(self, values: dict[int, bytes], session: _Session) -> FlowRecord | None:
        ipv4, ipv6 = values.get(_IPV4_DESTINATION, b""), values.get(_IPV6_DESTINATION, b"")
        destination = ipv4 if len(ipv4) == 4 and any(ipv4) else ipv6 if len(ipv6) == 16 else None
        # What leaves by an interface has been counted where it came in, or is another router's demand.
        if destination is None or _number(values, _DIRECTION) == _EGRESS:
            return None
        is_total = _OCTETS not in values and _TOTAL_OCTETS in values
        announced = session.sampling.get(_sampler(values)) or session.sampling.get(None)
        sampling = _sampling(values) or announced or self._default_sampling
        dscp = _number(values, _DSCP) if _DSCP in values else _number(values, _TYPE_OF_SERVICE) >> 2
        clock = next((each for each in _CLOCKS if each[0] in values and each[1] in values), None)
        return FlowRecord(
            destination=destination,
            dscp=dscp & 63,
            ingress_ifindex=_number(values, _INGRESS),
            octets=int(_number(values, _TOTAL_OCTETS if is_total else _OCTETS) * sampling),
            packets=int(_number(values, _TOTAL_PACKETS if is_total else _PACKETS) * sampling),
            seconds=max(0, _number(values, clock[1]) - _number(values, clock[0])) / clock[2]
            if clock
            else 0.0,
            is_total=is_total,
        )


def _sets(message: bytes) -> Iterator[tuple[int, bytes]]:
    at = _HEADER.size
    while at < len(message):
        set_id, length = _pair(message, at)
        if length < _PAIR.size or at + length > len(message):
            raise BadIpfixError("a set's length does not fit the message")
        yield set_id, message[at + _PAIR.size : at + length]
        at += length


def _read_templates(body: bytes, is_options: bool, templates: dict[int, _Template]) -> None:
    at = 0
    while len(body) - at >= _PAIR.size:
        template_id, count = _pair(body, at)
        at += _PAIR.size
        if count == 0:
            # Padding, or a withdrawal, which a collector on UDP must ignore.
            continue
        if template_id < _FIRST_DATA_SET or count > MAX_FIELDS:
            raise BadIpfixError(f"template {template_id} with {count} fields is not allowed")
        at += 2 * is_options
        fields = []
        for _ in range(count):
            element, length = _pair(body, at)
            at += 8 if element & _ENTERPRISE_BIT else 4
            if length == 0 or at > len(body):
                raise BadIpfixError(f"template {template_id} has an empty or unfinished field")
            fields.append((0 if element & _ENTERPRISE_BIT else element, length))
        templates[template_id] = _Template(tuple(fields), is_options)
        if len(templates) > MAX_TEMPLATES:
            raise BadIpfixError("its exporter has too many templates")


def _data_records(body: bytes, template: _Template) -> Iterator[dict[int, bytes]]:
    shortest = sum(1 if length == _VARIABLE_LENGTH else length for _, length in template.fields)
    at = 0
    while len(body) - at >= shortest:
        values = {}
        for element, length in template.fields:
            if length == _VARIABLE_LENGTH:
                length, at = int.from_bytes(body[at : at + 1]), at + 1
                if length == 255:
                    length, at = int.from_bytes(body[at : at + 2]), at + 2
            values[element], at = body[at : at + length], at + length
        if at > len(body):
            raise BadIpfixError("a record runs past its set")
        yield values


def _learn_sampling(values: dict[int, bytes], session: _Session) -> None:
    if rate := _sampling(values):
        if len(session.sampling) >= MAX_TEMPLATES:
            session.sampling.clear()
        session.sampling[None] = session.sampling[_sampler(values)] = rate


def _sampler(values: dict[int, bytes]) -> int | None:
    return next((_number(values, each) for each in (_SELECTOR_ID, _SAMPLER_ID) if each in values), None)


def _sampling(values: dict[int, bytes]) -> float | None:
    """One packet in how many, in any of the ways that exporters say it."""
    rate: float
    if taken := _number(values, _PACKETS_TAKEN):
        rate = (taken + _number(values, _PACKETS_SKIPPED)) / taken
    elif size := _number(values, _SAMPLE_SIZE):
        rate = _number(values, _POPULATION) / size
    else:
        rate = _number(values, _SAMPLING_INTERVAL) or _number(values, _RANDOM_INTERVAL)
    if rate > MAX_SAMPLING:
        raise BadIpfixError("its sampling rate is out of range")
    return rate if rate >= 1 else None


def _number(values: dict[int, bytes], element: int) -> int:
    value = values.get(element, b"")
    if len(value) > 8:
        raise BadIpfixError(f"element {element} is too long for a number")
    return int.from_bytes(value)


def _pair(data: bytes, at: int) -> tuple[int, int]:
    if at + _PAIR.size > len(data):
        raise BadIpfixError("it is cut short")
    first, second = _PAIR.unpack_from(data, at)
    return first, second
