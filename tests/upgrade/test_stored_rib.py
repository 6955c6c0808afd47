"""The release opens a RIB that holds entries of a kind which it does not know."""

import contextlib

import pytest

from dsdn_core.label_keys import two_labels
from dsdn_router.config import RouterConfig
from dsdn_router.journal import Journal
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib
from tests.dsdn_router.operations import label, path, prefix
from tests.upgrade import release

pytestmark = pytest.mark.slow

OPEN = """
import pathlib, sys
from dsdn_router import config, journal, memory, rib
opened = rib.Rib(memory.MemoryForwarder(config.RouterConfig(forwarder="memory")))
journal.Journal(pathlib.Path(sys.argv[1]), opened).restore()
print(len(opened), *opened.labels.entries)
"""


def test_the_release_drops_entries_for_two_labels_and_keeps_the_rest(tmp_path):
    release.install()
    rib = Rib(MemoryForwarder(RouterConfig(forwarder="memory")))
    for operation in *path(1), label(two_labels(100, 200), 1), label(100, 1), prefix("10.0.0.0/8", 1):
        rib.apply(operation)
    with contextlib.closing(Journal(tmp_path / "router.rib", rib)) as journal:
        journal.rewrite()
    assert release.python("-c", OPEN, tmp_path / "router.rib").splitlines()[-1] == "4 ('DEFAULT', 100)"
