"""Structured logs on standard error."""

import io
import logging
import os
import select
import sys
from typing import Literal, TextIO, cast

import structlog

from dsdn_core.config import Section


class LogConfig(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class _Sink(io.TextIOBase):
    """Drops what a full disk, or a reader that has stalled, does not take. Routing must not wait for it."""

    def __init__(self) -> None:
        self.failure: str | None = None

    def write(self, text: str) -> int:
        try:
            self.failure = _write_now(text)
        except OSError as error:
            self.failure = error.strerror
        return len(text)


def _write_now(text: str) -> str | None:
    try:
        descriptor = sys.stderr.fileno()
    except (io.UnsupportedOperation, AttributeError):
        print(text, end="", file=sys.stderr)
        return None
    # Python's own buffer would keep what failed, and fail again on exit.
    data = text.encode(errors="backslashreplace")
    while data:
        if not select.select([], [descriptor], [], 0)[1]:
            return "its reader does not keep up"
        data = data[os.write(descriptor, data[: select.PIPE_BUF]) :]
    return None


_sink = _Sink()


def log_failure() -> str | None:
    """Why the last line was lost, if it was."""
    return _sink.failure


def configure_logging(config: LogConfig) -> None:
    # Both renderers escape values, so text from a peer cannot forge a line.
    renderer: structlog.typing.Processor = (
        structlog.processors.JSONRenderer()
        if config.format == "json"
        else structlog.processors.KeyValueRenderer(key_order=["timestamp", "level", "event"])
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping()[config.level.upper()]
        ),
        logger_factory=structlog.WriteLoggerFactory(cast(TextIO, _sink)),
    )
