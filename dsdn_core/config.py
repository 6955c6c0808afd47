"""Reading a config file into a pydantic model, with errors that name the file, the line and the key."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

import yaml
from pydantic import BaseModel, ConfigDict, SecretStr, ValidationError
from pydantic_core import ErrorDetails

from dsdn_core.errors import InputError
from dsdn_core.text import Source, fold, printable, quote, read_source, suggest
from dsdn_core.yaml_file import Mapping, Sequence, is_null, parse_yaml

MAX_CONFIG_BYTES = 16 << 20
_MAX_ERRORS = 5


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


Model = TypeVar("Model", bound=BaseModel)
_Keys = tuple[str | int, ...]


class ItemError(ValueError):
    """From a model's validator, to blame a key below the model and so give its line."""

    def __init__(self, keys: Iterable[str | int], cause: str) -> None:
        super().__init__(cause)
        self.keys = tuple(keys)


def load_config(
    path: Path, model: type[Model], most_bytes: int = MAX_CONFIG_BYTES, longest: dict[str, int] | None = None
) -> Model:
    """Raises InputError. Relative paths in the file start at the file's folder."""
    source = read_source(path, most_bytes)
    return _Reader(source, path.absolute().parent).validate(parse_yaml(source, longest), model)


def validate_config(
    values: dict[str, Any], model: type[Model], overrides: Iterable[str] = (), name: str = "--set"
) -> Model:
    """`load_config` for values that are parsed already. Errors call them `name`."""
    return _Reader(Source(name, ""), Path.cwd()).validate(apply_overrides(values, overrides), model)


def apply_overrides(values: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """A copy with each `dotted.key=VALUE` set. The value is YAML, so it may be a list or a mapping."""
    for override in overrides:
        dotted, equals, text = override.partition("=")
        keys = [key.strip() for key in dotted.split(".")]
        if not equals or not all(keys) or len(keys) > 16:
            raise InputError(f"--set {_key_shown(dotted)}: expected KEY=VALUE, as in hello.interval_ms=50")
        # Anything but a list, a mapping or a quotation is taken as typed: `[::1]:80`, `a #1`, `*secret`.
        is_yaml = re.fullmatch(r"""\[.*\]|\{.*\}|".*"|'.*'|null|""", text.strip(), re.DOTALL)
        value = _built_in(parse_yaml(Source(f"--set {dotted}", text))) if is_yaml else text
        values = _with_value(values, keys, value)
    return values


def _with_value(section: object, keys: list[str], value: object) -> dict[str, Any]:
    copy = dict(section) if isinstance(section, dict) else {}
    key = next((known for known in copy if fold(known) == fold(keys[0])), keys[0])
    copy[key] = _with_value(copy.get(key), keys[1:], value) if keys[1:] else value
    return copy


def _built_in(value: object) -> object:
    if isinstance(value, dict):
        return {key: _built_in(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_built_in(item) for item in value]
    return None if is_null(value) else str(value)


class _Shape(NamedTuple):
    """What a field's annotation accepts."""

    types: frozenset[object]
    model: type[BaseModel] | None
    choices: dict[str, object]
    list_item: Any
    dict_value: Any


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for each in get_args(annotation):
            yield from _alternatives(each)
    else:
        yield annotation


def _shape(annotation: Any) -> _Shape:
    options = list(_alternatives(annotation))
    arguments = {get_origin(option): get_args(option) for option in options}
    lists = [arguments[kind] for kind in (tuple, list, set, frozenset) if kind in arguments]
    models = [option for option in options if hasattr(option, "model_fields")]
    return _Shape(
        frozenset(option for option in options if get_origin(option) is None),
        models[0] if models else None,
        {fold(str(choice)): choice for choice in arguments.get(Literal, ())},
        lists[0][0] if lists else None,
        arguments[dict][1] if dict in arguments else None,
    )


@cache
def _fields(model: type[BaseModel]) -> dict[str, _Shape]:
    return {field.alias or name: _shape(field.annotation) for name, field in model.model_fields.items()}


class _Reader:
    """Brings keys, keywords and paths to the model's own spelling, and then lets pydantic judge."""

    def __init__(self, source: Source, folder: Path) -> None:
        self._source = source
        self._folder = folder
        self._lines: dict[_Keys, int] = {}
        self._secrets: set[_Keys] = set()

    def validate(self, values: object, model: type[Model]) -> Model:
        if isinstance(values, Mapping):
            self._lines[()] = values.line
        elif not isinstance(values, dict | NoneType):
            raise self._source.error(1, "expected `key: value` lines, with a space after each colon")
        try:
            return model.model_validate(self._tidy(values, _shape(model), ()))
        except ValidationError as error:
            problems = error.errors(include_url=False)
        # A list whose items fail is also reported as too short.
        parents = {problem["loc"][:n] for problem in problems for n in range(len(problem["loc"]))}
        problems = [problem for problem in problems if problem["loc"] not in parents]
        lines = [self._describe(problem) for problem in problems[:_MAX_ERRORS]]
        if len(problems) > _MAX_ERRORS:
            lines.append(f"and {len(problems) - _MAX_ERRORS:,} more")
        raise InputError("\n".join(lines))

    def _tidy(self, value: Any, shape: _Shape, keys: _Keys) -> object:
        if is_null(value) and (value is None or str not in shape.types or NoneType in shape.types):
            if NoneType in shape.types:
                return None
            return {} if shape.model or shape.dict_value else [] if shape.list_item else None
        if isinstance(value, dict) and (shape.model or shape.dict_value):
            return self._tidy_mapping(value, shape, keys)
        is_one_model = shape.model and isinstance(value, str)
        if shape.list_item and isinstance(value, str | dict | list | tuple) and not is_one_model:
            return self._tidy_list(value if isinstance(value, list | tuple) else [value], shape, keys)
        return self._tidy_text(value, shape, keys) if isinstance(value, str) else value

    def _tidy_mapping(self, mapping: dict[str, Any], shape: _Shape, keys: _Keys) -> dict[str, object]:
        tidied: dict[str, object] = {}
        fields = _fields(shape.model) if shape.model else None
        any_value = _shape(shape.dict_value)
        for written, value in mapping.items():
            key = written if fields is None else fold(written)
            line = mapping.lines[written] if isinstance(mapping, Mapping) else 0
            if fields is not None and key not in fields:
                raise self._source.error(line, _unknown_key(written, fields, keys))
            if key in tidied:
                raise self._source.error(line, f"{_dotted((*keys, key))} is given twice")
            self._lines[(*keys, key)] = line
            tidied[key] = self._tidy(value, any_value if fields is None else fields[key], (*keys, key))
        return tidied

    def _tidy_list(self, items: list[Any] | tuple[Any, ...], shape: _Shape, keys: _Keys) -> list[object]:
        if isinstance(items, Sequence):
            self._lines.update(((*keys, index), line) for index, line in enumerate(items.lines))
        item_shape = _shape(shape.list_item)
        return [self._tidy(item, item_shape, (*keys, index)) for index, item in enumerate(items)]

    def _tidy_text(self, text: str, shape: _Shape, keys: _Keys) -> object:
        if SecretStr in shape.types:
            self._secrets.add(keys)
            return str(text)
        text = text.strip()
        if shape.choices:
            return shape.choices.get(fold(text), text)
        if Path in shape.types:
            try:
                return self._folder / Path(text).expanduser() if text and "\0" not in text else None
            except RuntimeError:
                raise self._source.error(self._lines.get(keys), f"{_dotted(keys)}: no such user") from None
        return unicodedata.normalize("NFC", text).replace("\xa0", " ")

    def _describe(self, problem: ErrorDetails) -> str:
        keys = tuple(key for key in problem["loc"] if key != "[key]")
        if isinstance(error := problem.get("ctx", {}).get("error"), ItemError):
            keys += error.keys
        known = keys
        while known and known not in self._lines:
            known = known[:-1]
        cause = _cause(problem, is_secret=keys in self._secrets)
        if not keys and (named := re.search(r"`([\w.]+)", cause)):
            known = tuple(named[1].split("."))
        place = self._source.place(self._lines.get(known, self._lines.get(())))
        return f"{place}: {_dotted(keys)}: {cause}" if keys else f"{place}: {cause}"


def _cause(problem: ErrorDetails, is_secret: bool) -> str:
    kind, value = problem["type"], problem["input"]
    if kind == "missing":
        return "this key is required"
    if value is None:
        return "the value is missing"
    if kind in ("model_type", "dict_type"):
        return "expected `key: value` lines under it, with a space after each colon"
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    cause = printable(cause.replace("Tuple", "the list").replace("a valid tuple", "a list"))
    if not isinstance(value, str):
        return cause
    # A password can hide in an address, or in a value that swallowed the next line.
    if is_secret or re.search(r"@|[^\d\s]\s|pass", value):
        return cause.replace(repr(value), "the value").replace(value, "the value")
    return cause if kind == "value_error" else f"{cause} (got {quote(value)})"


def _unknown_key(key: str, fields: dict[str, _Shape], section: _Keys) -> str:
    shown = _key_shown(key)
    where = f" in {_dotted(section)}" if section else ""
    if ":" in key:
        return f"unknown key {shown!r}{where}; a colon needs an ordinary space after it"
    below = [name for name, shape in fields.items() if shape.model and fold(key) in _fields(shape.model)]
    advice = suggest(shown, fields)
    if below and "did you mean" not in advice:
        advice = f"; it belongs under {below[0]!r}"
    return f"unknown key {shown!r}{where}{advice}"


def _key_shown(key: str) -> str:
    """The key's first word. With a slip of the colon, the rest may be a password."""
    return printable(re.split(r"[\s:=]", key.strip())[0][:60])


def _dotted(keys: _Keys) -> str:
    return printable("".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip("."))


def to_yaml(document: dict[str, Any]) -> str:
    """For people to read and edit."""
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
