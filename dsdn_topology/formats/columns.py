"""Which column of a table is taken for what: by `--column`, or else by its heading. A note says which."""

from collections.abc import Callable, Mapping

from dsdn_core.text import fold, printable, quote, some
from dsdn_topology.formats.headings import Fit, Heading, heading, unit_in, unit_of, words_of
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.table import Table

NO_COLUMN = "none"
_MOST_NAMED = 8


def meaning_of(role: str) -> str:
    return "rate" if role == "capacity" else role


def as_role(role: str, text: str, said: Heading) -> Heading:
    """A heading that `--column` gave a role keeps whatever unit it names."""
    meaning = meaning_of(role)
    if said.meaning == meaning:
        return said._replace(doubt="", fit=Fit.SURE)
    units = (unit_of(meaning, word) for word in words_of(text))
    return Heading(
        meaning, said.unit or unit_in(text) if meaning == "rate" else next(filter(None, units), None)
    )


def find_column(wanted: str, names: list[str]) -> int | None:
    """By its heading, by that without its unit, or by its number."""
    for form in fold, lambda name: fold(name.split("(")[0].split("[")[0]):
        if len(found := [index for index, name in enumerate(names) if form(name) == fold(wanted)]) == 1:
            return found[0]
    return (
        int(wanted) - 1 if wanted.isdecimal() and len(wanted) < 6 and 0 < int(wanted) <= len(names) else None
    )


def header_test(options: ReadOptions, *roles: str) -> Callable[[list[str]], bool]:
    """Tells a row that has a heading for each of these roles."""
    named = [(role, wanted) for role, wanted in options.columns if not wanted.isdecimal()]

    def is_header(cells: list[str]) -> bool:
        found = {role for role, wanted in named if find_column(wanted, cells) is not None}
        for cell in cells[:100]:
            try:
                found.add(heading(cell).meaning or "")
            except ValueError:
                found.add("rate")
        return found.issuperset(roles)

    return is_header


class Columns:
    def __init__(self, table: Table, options: ReadOptions, roles: tuple[str, ...]) -> None:
        self._table = table
        self.names = table.header[1]
        self.headings = table.headings()
        self.roles: dict[int, str] = {}
        self.stated: set[str] = set()
        for role, wanted in options.columns:
            column = find_column(wanted, self.names)
            if role in roles and (column is not None or fold(wanted) == NO_COLUMN):
                options.used.add((role, wanted))
                self.stated.add(role)
                if column is not None:
                    self._state(column, role)

    def _state(self, column: int, role: str) -> None:
        if column in self.roles or (role != "time" and role in self.roles.values()):
            raise self.error(f"--column gives {self.label(column)} or the {role} twice")
        self.headings[column] = as_role(role, self.names[column], self.headings[column])
        self.roles[column] = role

    def error(self, cause: str) -> ValueError:
        return self._table.source.error(self._table.header[0], cause)

    def label(self, column: int) -> str:
        return quote(self.names[column]) if self.names[column] else f"column {column + 1}"

    def free(self) -> list[int]:
        return [column for column in range(len(self.names)) if column not in self.roles]

    def meaning(self, meaning: str) -> dict[int, Fit]:
        return {
            each: self.headings[each].fit for each in self.free() if self.headings[each].meaning == meaning
        }

    def take(self, role: str, candidates: Mapping[int, int] | None = None) -> int | None:
        """The column that fits best, unless two do. `candidates` gives each one's fit."""
        candidates = self.meaning(role) if candidates is None else candidates
        if role in self.stated or not candidates:
            return next((column for column, own in self.roles.items() if own == role), None)
        fit = min(candidates.values())
        column, *rivals = (each for each in candidates if candidates[each] == fit)
        if rivals:
            raise self.error(
                f"ambiguous: the columns {self.label(column)} and {self.label(rivals[0])} may each be the "
                f"{role}; choose with {self.flag(role, column)}"
            )
        if doubt := self.headings[column].doubt:
            raise self.error(
                f"ambiguous: {self.label(column)} {doubt}; take it with {self.flag(role, column)}, "
                f"or leave it out with --column {role}={NO_COLUMN}"
            )
        self.roles[column] = role
        return column

    def need(self, role: str) -> int:
        if (column := self.take(role)) is None:
            raise self.error(f"no column holds the {role}; name one with --column {role}=HEADING")
        return column

    def flag(self, role: str, column: int) -> str:
        name = self.names[column]
        return f"--column {role}={quote(name) if name and self.names.count(name) == 1 else column + 1}"

    def note(self) -> str:
        taken: dict[str, list[str]] = {}
        for column, role in sorted(self.roles.items()):
            label = self.label(column) if self._table.has_header else f"column {column + 1}"
            taken.setdefault(role_text(role, self.headings[column]), []).append(label)
        left = [self.label(each) for each in self.free() if any(self._table.cells(each))]
        return taken_note(taken, left)


def role_text(role: str, key: Heading) -> str:
    if key.meaning in ("delay", "distance") and role in ("delay", "distance"):
        assumed = "" if key.unit else " (ms unless it says)" if role == "delay" else " (km unless it says)"
        return f"{'twice the ' * key.round_trip}{role}{assumed}"
    return printable(role.replace("_", " "))


def taken_note(taken: Mapping[str, list[str]], left: list[str]) -> str:
    roles = (f"{some(labels, _MOST_NAMED, ' and ')} as {role}" for role, labels in taken.items())
    parts = [f"took {', '.join(roles)}"] if taken else []
    if left:
        parts.append(f"left out {some(left, _MOST_NAMED)}")
    return f"{'; '.join(parts)} (--column)"
