"""Keeps a daemon small."""

import importlib
import sys

# Each library loads the other if it can, for what no daemon uses: asyncio's own TLS, and coloured tracebacks.
_OPTIONAL = {"asyncio": "ssl", "structlog": "rich"}


def import_without_extras() -> None:
    """Saves 5 MB, if it comes before any other import of these. The extras can still be imported later."""
    for library, extra in _OPTIONAL.items():
        if extra not in sys.modules:
            sys.modules[extra] = None  # type: ignore[assignment]
            try:
                importlib.import_module(library)
            finally:
                del sys.modules[extra]
