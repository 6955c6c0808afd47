"""GML, as the Topology Zoo and networkx write it."""

import html
import re
from collections.abc import Iterator

from dsdn_core.text import Source, quote
from dsdn_core.yaml_file import MAX_DEPTH, TOO_DEEP
from dsdn_topology.formats.attributes import Record
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.graph import add_graph
from dsdn_topology.formats.values import clean, parse_boolean

START = re.compile(r"^[ \t]*graph\s*\[", re.IGNORECASE | re.MULTILINE)
_TOKEN = re.compile(r'#.*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
# The Zoo has bare ampersands too, and html.unescape alone would see an entity in `R&copy`.
_ENTITY = re.compile(r"&#?\w+;")


def read_gml(draft: Draft) -> None:
    draft.refuse_oversized(r"node\s*\[", r"edge\s*\[")
    graph, blocks = _parse(draft.source)
    for key in ("name", "network", "label"):
        if isinstance(name := graph.values.get(key), str):
            draft.name = clean(name) or draft.name
    with draft.source.at(graph.line_of("directed")):
        directed = parse_boolean(graph.values["directed"], "directed") if "directed" in graph.values else None
    add_graph(draft, blocks["node"], blocks["edge"], directed)


def _tokens(source: Source) -> Iterator[tuple[int, str]]:
    start = START.search(source.text)
    line, seen = 1, 0
    for token in _TOKEN.finditer(source.text, start.start() if start else 0):
        line += source.text.count("\n", seen, token.start())
        seen = token.start()
        if not token[0].startswith("#"):
            yield line, token[0]


def _parse(source: Source) -> tuple[Record, dict[str, list[Record]]]:
    blocks: dict[str, list[Record]] = {"node": [], "edge": []}
    stack: list[Record] = []
    tokens = _tokens(source)
    for line, key in tokens:
        if key == "]":
            closed = stack.pop()
            if stack:
                continue
            if extra := next(tokens, None):
                raise source.error(
                    extra[0], f"{quote(extra[1])} comes after the end of the graph on line {line}"
                )
            return closed, blocks
        if not re.fullmatch(r"[^\W\d][\w.-]*", key):
            raise source.error(line, f"expected a key, not {quote(key)}")
        line, value = next(tokens, (line, ""))
        if value == "[":
            if len(stack) == MAX_DEPTH:
                raise source.error(line, TOO_DEEP)
            stack.append(Record(line))
            if key.lower() in blocks and len(stack) == 2:
                blocks[key.lower()].append(stack[-1])
        elif value == "]":
            raise source.error(line, f"{quote(key)} has no value")
        elif not value.startswith('"'):
            stack[-1].put(key, value, line)
        elif len(value) > 1 and value.endswith('"'):
            stack[-1].put(key, _ENTITY.sub(lambda entity: html.unescape(entity[0]), value[1:-1]), line)
        else:
            raise source.error(line, "this string has no closing quote; is the file truncated?")
    raise source.error(
        source.last_line, f"the file is truncated: the [ on line {stack[-1].line} is not closed"
    )
