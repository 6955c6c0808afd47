"""Which sheet of a workbook holds the links, and which the demands."""

import re
from collections.abc import Callable

from dsdn_core.errors import InputError
from dsdn_core.text import Source, quote, some
from dsdn_topology.formats.columns import header_test
from dsdn_topology.formats.draft import MAX_LINKS, too_many
from dsdn_topology.formats.headings import heading, unit_in
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.table import Sheet, has_table
from dsdn_topology.formats.values import Names
from dsdn_topology.formats.workbook import Workbook

_SIDE_OF_NAME = {
    "traffic": re.compile(r"demand|traffic|matri|flows|\btm\b", re.IGNORECASE),
    "capacity": re.compile(r"link|topolog|circuit|edges|capacit", re.IGNORECASE),
}


class Sheets:
    """Hands out a workbook's sheets, and remembers which were taken."""

    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        self._book, self._options = Workbook(name, data), options
        self._taken: dict[str, str] = {}

    def named(self, name: str, role: str) -> Sheet:
        with self._book.file.at(None):
            name = self._book.names[Names("sheet", self._book.names)[name]]
        self._taken[name] = role
        if role == "links":
            self._book.refuse_longer(name, MAX_LINKS + 1, too_many("links", MAX_LINKS))
        return self._book.sheet(name)

    def find(self, role: str, fits: Callable[[Source], bool], flag: str, own: bool = False) -> Sheet | None:
        """The one visible sheet that fits. If `own`, it is a spare sheet of the topology's workbook."""
        book = self._book
        free = [name for name in book.names if name not in self._taken and name not in book.hidden]
        found = [name for name in free if fits(book.sheet(name, whole=False))]
        if side := {"links": "capacity", "demands": "traffic"}.get(role):
            sides = {name: self._side(name) for name in found}
            # A sheet that only its shape speaks for is not taken unasked: it may hold distances.
            found = [name for name in found if sides[name] == side or (sides[name] is None and not own)] or (
                [] if own else found
            )
        if len(found) > 1:
            names = " and ".join(map(quote, found[:2]))
            raise book.file.error(None, f"ambiguous: the sheets {names} may each hold the {role}; {flag}")
        return self.named(found[0], role) if found else None

    def need(self, role: str, fits: Callable[[Source], bool], flag: str) -> Sheet:
        if sheet := self.find(role, fits, flag):
            return sheet
        if len(self._book.names) == 1:
            # Its reader can say what is wrong with it.
            return self.named(self._book.names[0], role)
        raise self._nothing(role, flag)

    def _nothing(self, role: str, flag: str) -> InputError:
        names = ", ".join(map(quote, self._book.names[:12]))
        return self._book.file.error(None, f"no visible sheet of {names} holds a table of {role}; {flag}")

    def _side(self, name: str) -> str | None:
        """Links and demands look alike, so the headings decide, or else the sheet's name."""
        has_ends, sides = header_test(self._options, "source", "target"), set[str | None]()

        def look(cells: list[str]) -> bool:
            if has_ends(cells):
                keys = [heading(cell) for cell in cells[:100]]
                sides.update(
                    "capacity" if key.meaning in ("metric", "risk_groups", "tags") else key.side
                    for key in keys
                )
            return False

        with (sheet := self._book.sheet(name, whole=False)).at(None):
            has_table(sheet, look)
            if not sides and unit_in(sheet.text[:300]):
                # A matrix of rates.
                sides.add("traffic")
        named = [side for side, pattern in _SIDE_OF_NAME.items() if pattern.search(name)]
        if "capacity" in sides or len(named) != 1:
            return "capacity" if "capacity" in sides else "traffic" if "traffic" in sides else None
        return named[0]

    def notes(self) -> list[str]:
        book = self._book
        notes = [
            f"{book.sheet(name).place(None)}: {note}"
            for name in self._taken
            for note in book.sheet(name).notes
        ]
        if left := [quote(name) for name in book.names if name not in self._taken]:
            notes.append(
                f"{book.file.place(None)}: left out the sheets {some(left, 8)} (--sheet, --demand-sheet)"
            )
        return notes
