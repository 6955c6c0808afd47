"""Keeps a daemon small."""

import contextlib
import importlib
import sys

# Each library loads its extra if it can, for what no daemon needs: OpenSSL's versions of hashes that Python
# has itself, asyncio's own TLS, and coloured tracebacks.
_EXTRAS = {"hashlib": "_hashlib", "hmac": "_hashlib", "asyncio": "ssl", "structlog": "rich"}


def import_without_extras() -> None:
    """Saves 8 MB, if it comes before any other import of these. The extras can still be imported later."""
    for library, extra in _EXTRAS.items():
        if extra not in sys.modules:
            sys.modules[extra] = None  # type: ignore[assignment]
            # Some builds of Python cannot do without. The library is then imported later, as usual.
            with contextlib.suppress(ImportError):
                importlib.import_module(library)
            del sys.modules[extra]
