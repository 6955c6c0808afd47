"""What the agent keeps on disk beside its state file. No fault of the disk stops it."""

import os
from pathlib import Path
from typing import Generic, TypeVar

import structlog
from pydantic import BaseModel, ValidationError

log = structlog.get_logger()

Model = TypeVar("Model", bound=BaseModel)


class JsonFile(Generic[Model]):
    def __init__(self, path: Path, model: type[Model]) -> None:
        self.path = path
        self._model = model

    def load(self) -> Model:
        try:
            return self._model.model_validate_json(self.path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValidationError) as error:
            why = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error.strerror
            log.warning("starting without a file", path=str(self.path), why=why)
        return self._model()

    def save(self, state: Model) -> str | None:
        return replace_file(self.path, state.model_dump_json())


def replace_file(path: Path, text: str) -> str | None:
    """Whole or not at all. Returns what went wrong, if anything."""
    draft = path.with_suffix(".new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        return f"cannot write {path}: {error.strerror}"
    return None
