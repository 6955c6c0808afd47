import os
import sys
from pathlib import Path

import pytest
import structlog

from dsdn_core.log import LogConfig, configure_logging, log_failure


@pytest.fixture
def log():
    configure_logging(LogConfig())
    yield structlog.get_logger()
    structlog.reset_defaults()


def test_a_full_disk_costs_lines_and_nothing_else(log, monkeypatch, tmp_path):
    with Path("/dev/full").open("w") as full, (tmp_path / "log").open("w") as roomy:
        monkeypatch.setattr(sys, "stderr", full)
        log.info("lost")
        assert log_failure() == "No space left on device"
        monkeypatch.setattr(sys, "stderr", roomy)
        log.info("kept")
    assert log_failure() is None
    assert (tmp_path / "log").read_text().endswith("event='kept'\n")


def test_a_reader_that_stalls_or_leaves_holds_nothing_up(log, monkeypatch):
    reader, writer = os.pipe()
    with os.fdopen(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stderr", pipe)
        for _ in range(20):
            log.info("x" * 100_000)
        assert log_failure() == "its reader does not keep up"
        os.close(reader)
        log.info("nobody reads this")
        assert log_failure() == "Broken pipe"
