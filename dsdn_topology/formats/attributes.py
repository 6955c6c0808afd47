"""The attributes of a node or an edge, and which of an edge's is taken for what."""

import re
from dataclasses import dataclass, field
from typing import Any

from dsdn_core.text import fold, quote
from dsdn_core.units import parse_unit
from dsdn_topology.formats.columns import NO_COLUMN, as_role, find_column, meaning_of, role_text, taken_note
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.headings import Fit, Heading, heading
from dsdn_topology.formats.values import Properties, is_placeholder

_ROLES = ("capacity", "metric", "delay", "distance", "risk_groups", "tags", "interface", "drained")
# The Zoo's, and those that only tell edges apart.
_NOT_PROPERTIES = re.compile(r"source|target|id|key|directed|label|link(speed\w*|label|type|note)")
_ROLE_OF = {meaning_of(role): role for role in _ROLES}


@dataclass(slots=True)
class Record:
    """A node or an edge. Each attribute has its own line, for errors."""

    line: int
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def put(self, key: str, value: object, line: int) -> None:
        # Case is kept in units, where it tells bits from bytes.
        key = key if heading(key).unit else fold(key)
        self.values[key] = value
        self.lines[key] = line

    def line_of(self, key: str) -> int:
        return self.lines.get(key, self.line)


class Attributes:
    """Which attribute of an edge is taken for what: by `--column`, or else by its key."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._stated = {role: wanted for role, wanted in draft.options.columns if role in _ROLES}
        self._taken: dict[str, str] = {}
        self._numeric: dict[str, None] = {}
        self.reads_speeds = "capacity" not in self._stated

    def read(self, edge: Record, properties: Properties, is_placed: bool = False) -> Properties:
        draft, chosen = self._draft, self._choose(edge)
        # A length with no unit may be a drawing's, so the ends' positions count for more.
        if (
            is_placed
            and "distance" in chosen
            and not (chosen["distance"][1].unit or "distance" in self._stated)
        ):
            del chosen["distance"]
        if self.reads_speeds and (speed := self._zoo_speed(edge)):
            chosen["capacity"] = speed
        for role, (key, said) in chosen.items():
            value = edge.values[key]
            if role == "interface" and isinstance(value, str) and is_placeholder(value):
                continue
            with draft.source.at(edge.line_of(key)):
                properties = properties.with_value(said, value, draft.numbers)
            if role == "risk_groups" and isinstance(value, str):
                draft.saw_groups(properties, edge.line_of(key))
            self._taken[key] = role_text(role, said)
        for key, value in edge.values.items():
            if key not in self._taken and isinstance(value, str) and value[:1].isdigit():
                self._numeric[key] = None
        return properties

    def _choose(self, edge: Record) -> dict[str, tuple[str, Heading]]:
        keys = [key for key, value in edge.values.items() if value != ""]
        chosen = {}
        for role, wanted in self._stated.items():
            found = None if wanted.isdecimal() else find_column(wanted, keys)
            if found is not None or fold(wanted) == NO_COLUMN:
                self._draft.options.used.add((role, wanted))
            if found is not None:
                key = keys.pop(found)
                chosen[role] = key, as_role(role, key, heading(key))
        found_by_role: dict[str, list[tuple[int, str]]] = {}
        for key in keys:
            said = heading(key)
            is_weak = said.side == "traffic" or (said.fit is Fit.POSSIBLE and not said.unit)
            if (role := _ROLE_OF.get(said.meaning or "", "")) and role not in self._stated and not is_weak:
                # To networkx, `weight` is what paths are measured by.
                found_by_role.setdefault(role, []).append((2 * said.fit + (key == "cost"), key))
        for role, candidates in found_by_role.items():
            (fit, key), *others = sorted(candidates)
            rivals = [other for own, other in others if own == fit and edge.values[other] != edge.values[key]]
            if doubt := f"and {quote(rivals[0])} may each be the {role}" if rivals else heading(key).doubt:
                cause = (
                    f"ambiguous: {quote(key)} {doubt}; choose with --column {role}=KEY or {role}={NO_COLUMN}"
                )
                raise self._draft.source.error(edge.line_of(key), cause)
            chosen[role] = key, heading(key)
        return chosen

    def _zoo_speed(self, edge: Record) -> tuple[str, Heading] | None:
        if "linkspeedraw" in edge.values:
            return "linkspeedraw", Heading("rate", 1)
        if re.fullmatch(r"\s*-?[\d.,]+\s*", str(edge.values.get("linkspeed"))):
            with self._draft.source.at(edge.line_of("linkspeedunits")):
                if unit := parse_unit(str(edge.values.get("linkspeedunits", ""))):
                    return "linkspeed", Heading("rate", unit)
        return None

    def say(self) -> None:
        """Nothing, if every number was read and under its own name."""
        taken: dict[str, list[str]] = {}
        for key, role in self._taken.items():
            if not _NOT_PROPERTIES.fullmatch(key):
                taken.setdefault(role, []).append(quote(key))
        left = [
            quote(key)
            for key in self._numeric
            if key not in self._taken and not _NOT_PROPERTIES.fullmatch(key)
        ]
        if left or any(keys != [quote(role.replace(" ", "_"))] for role, keys in taken.items()):
            self._draft.notes.append(taken_note(taken, left))
