"""XML as a small tree that knows its lines. Entities cannot be declared, so none can expand."""

import re
from dataclasses import dataclass, field
from typing import Self
from xml.parsers import expat

from dsdn_core.text import Source
from dsdn_core.yaml_file import MAX_DEPTH, TOO_DEEP


@dataclass(slots=True)
class Element:
    """Tags are in lower case and have no namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list[Self] = field(default_factory=list)

    def all(self, *path: str) -> list[Self]:
        found = [self]
        for tag in path:
            found = [child for each in found for child in each.children if child.tag == tag]
        return found

    def first(self, *path: str) -> Self | None:
        return next(iter(self.all(*path)), None)


def parse_xml(source: Source) -> Element:
    parser = expat.ParserCreate()
    stack = [Element("", {}, 1)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > MAX_DEPTH:
            raise source.error(parser.CurrentLineNumber, TOO_DEEP)
        element = Element(tag.rpartition(":")[2].lower(), attributes, parser.CurrentLineNumber)
        stack[-1].children.append(element)
        stack.append(element)

    def add_text(text: str) -> None:
        if not stack[-1].children:
            stack[-1].text += text

    def refuse_entity(*_: object) -> None:
        raise source.error(parser.CurrentLineNumber, "XML entity declarations are not allowed")

    parser.buffer_text = True
    parser.buffer_size = 1 << 20
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = add_text
    parser.EntityDeclHandler = refuse_entity
    try:
        # The text is decoded already, and a blank line above the declaration would be an error.
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>\n]*\?>", r"\1", source.text), True)
    except expat.ExpatError as error:
        at_end = error.lineno >= source.last_line and len(stack) > 1
        cause = f"bad XML: {expat.ErrorString(error.code)}{'; is the file truncated?' if at_end else ''}"
        raise source.error(min(error.lineno, source.last_line), cause) from None
    return stack[0].children[0]
