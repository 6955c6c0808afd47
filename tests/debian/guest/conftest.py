import contextlib

import pytest

from tests.debian.guest.line import Line


@pytest.fixture(scope="session")
def _line(tmp_path_factory):
    """Starting a router takes an emulator a quarter of a minute, so all tests share these."""
    with contextlib.ExitStack() as cleanup:
        yield Line(tmp_path_factory.mktemp("line"), cleanup)


@pytest.fixture
def line(_line):
    yield _line
    _line.reset()
