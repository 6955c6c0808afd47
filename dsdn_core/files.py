"""Reading a small file that the user has named."""

from pathlib import Path

from dsdn_core.errors import InputError


def read_input(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
