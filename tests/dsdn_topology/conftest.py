import pytest

from dsdn_topology.formats import ReadOptions, read_network


@pytest.fixture
def read(tmp_path):
    """Reads files whose names tell nothing of their format."""

    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(topology, demands=None, positions=None, **options):
        reading = ReadOptions(positions=positions and save("positions", positions), **options)
        return read_network(
            save("net", topology), None if demands is None else save("demands", demands), reading
        )

    return read
