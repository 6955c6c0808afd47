"""Reading and writing topologies and demands. Formats are recognised by content."""

from dsdn_topology.formats.dsdn_yaml import to_yaml
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.reading import read_network

__all__ = ["ReadOptions", "read_network", "to_yaml"]
