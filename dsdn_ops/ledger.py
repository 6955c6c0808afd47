"""What a CA has issued and revoked: `issued.jsonl` in its folder, with one event a line."""

import codecs
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from dsdn_core.errors import InputError, OperationError
from dsdn_core.files import read_input

VERSION = 1


class Entry(BaseModel):
    """Times are Unix time. A revocation covers the name's certificates up to its `not_before`."""

    version: int = VERSION
    event: Literal["issued", "revoked"]
    # A router, or "operator:" and a name.
    name: str
    not_before: int
    not_after: int = 0
    serial: str = ""
    prefixes: list[str] = []


class Ledger:
    def __init__(self, directory: Path) -> None:
        self._path = directory / "issued.jsonl"
        self.entries: list[Entry] = []
        content = read_input(self._path).removeprefix(codecs.BOM_UTF8) if self._path.exists() else b""
        self._ends_in_mid_line = content[-1:] not in (b"", b"\n")
        for number, line in enumerate(content.splitlines(), 1):
            try:
                self.entries += [Entry.model_validate_json(line)] if line.strip() else []
            except ValidationError as error:
                first = error.errors()[0]
                place = "".join(f"`{each}`: " for each in first["loc"])
                raise InputError(f"{self._path}, line {number}: {place}{first['msg']}") from None

    def add(self, entry: Entry) -> None:
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(("\n" if self._ends_in_mid_line else "") + entry.model_dump_json() + "\n")
        except OSError as error:
            raise OperationError(f"cannot write {self._path}: {error.strerror}") from None
        self.entries.append(entry)
        self._ends_in_mid_line = False

    def issued(self, name: str) -> list[Entry]:
        return [each for each in self.entries if each.event == "issued" and each.name == name]

    def revoked_until(self, name: str) -> int:
        """Zero if it was never revoked."""
        times = (each.not_before for each in self.entries if each.event == "revoked" and each.name == name)
        return max(times, default=0)
