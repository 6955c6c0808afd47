"""Files of other tools, which are named as such rather than misread or called broken."""

import re

from dsdn_core.errors import InputError
from dsdn_core.text import Source

_AS_GRAPHML = "export it as GraphML or GML"
_AS_TABLE = "write its links as a table with the columns source, target, capacity and metric"
_AS_XLSX = "save it as .xlsx or CSV"

# A start, a string within, what it is, and what to do.
_BINARY = (
    (b"PK\x03\x04", b"opendocument.spreadsheet", "an OpenDocument spreadsheet", _AS_XLSX),
    (b"PK\x03\x04", b"xl/workbook.bin", "a binary Excel workbook (.xlsb)", _AS_XLSX),
    (b"PK\x03\x04", b"Index/Document.iwa", "an Apple Numbers spreadsheet", _AS_XLSX),
    (b"PK\x03\x04", b"visio/", "a Visio drawing", _AS_TABLE),
    (b"PK\x03\x04", b"word/document.xml", "a Word document", _AS_TABLE),
    (b"PK\x03\x04", b"manifest.json", "a dsdn snapshot", "only `dsdn solve` reads one"),
    (b"PK\x03\x04", b"", "a zip archive, or a workbook that was cut short", "unpack it, or save it again"),
    (
        b"\xd0\xcf\x11\xe0",
        "EncryptedPackage".encode("utf-16-le"),
        "a workbook with a password",
        "remove that",
    ),
    (b"\xd0\xcf\x11\xe0", b"", "an Excel 97 workbook (.xls)", _AS_XLSX),
    (b"%PDF-", b"", "a PDF", _AS_TABLE),
    (b"\x89PNG", b"", "a picture", _AS_TABLE),
    (b"\x93NUMPY", b"", "a NumPy array", "save it as CSV, with the routers' names"),
    (b"PAR1\x15", b"", "a Parquet table", "save it as CSV"),
    (b"SQLite format 3", b"", "an SQLite database", "export the table as CSV"),
    (b"MATLAB 5.0", b"", "a MATLAB file", "save it as CSV, with the routers' names"),
    (b"\x80\x04\x95", b"", "a Python pickle", _AS_GRAPHML),
    (b"\x80\x05\x95", b"", "a Python pickle", _AS_GRAPHML),
    (b"\xfd7zXZ", b"", "compressed", "unpack it with unxz"),
    (b"BZh91AY", b"", "compressed", "unpack it with bunzip2"),
)
_TEXT = (
    (r"^[ \t]*(strict\s+)?(di)?graph\b[^\n\[{]*\s*\{", "a Graphviz DOT graph", "convert it with gv2gml"),
    (r"<gexf\b", "a GEXF graph, as Gephi writes", _AS_GRAPHML),
    (r"<mxfile\b|<mxGraphModel\b", "a draw.io drawing", _AS_TABLE),
    (r"<kml\b", "a KML map", _AS_TABLE),
    (r"<svg\b", "an SVG picture", _AS_TABLE),
    (r"<!doctype html|<html\b", "a web page", "download the raw file"),
    (r"urn:schemas-microsoft-com:office:spreadsheet", "an Excel 2003 XML spreadsheet", _AS_XLSX),
    (r"xgmml", "an XGMML graph, as Cytoscape writes", _AS_GRAPHML),
    (r"<IntraTM\b|<TrafficMatrixFile\b|<domain\b[^>]*ASID", "a TOTEM file", _AS_TABLE),
    (r"<lab\b[^>]*\bscripttimeout=", "an EVE-NG lab", _AS_TABLE),
    (r"^\*vertices\s+\d", "a Pajek network", _AS_GRAPHML),
    (r"^%%MatrixMarket", "a Matrix Market matrix", _AS_TABLE),
    (r"^<NUMBER OF (ZONES|NODES|LINKS)>", "a TNTP road network", _AS_TABLE),
    (r"^Topology: *\( *\d+ Nodes", "a BRITE topology", _AS_TABLE),
    (r"^p +(sp|max|min|edge) +\d+ +\d+ *$", "a DIMACS graph", _AS_TABLE),
    (r"^33D32945 STP", "a SteinLib graph", _AS_TABLE),
    (r"^<(Nodes|Circuits|Interfaces)>\s*\n\w+\t", "a Cisco WAE plan", _AS_TABLE),
    (r"^(INTERFACES|NODES)_TABLE", "a pyNTM model", _AS_TABLE),
    (r"^-?\d+ +@\S+.*->", "a Rocketfuel router map (.cch)", "give the weights.intra of the same network"),
    (r"^\d+\|\d+\|(-1|0)(\|\w+)?\n\d+\|\d+\|(-1|0)\b", "a list of CAIDA's AS relationships", _AS_TABLE),
    (r"^\?SNDlib native format; type: (model|solution)", "an SNDlib model or solution", "give the network"),
    (r"^[ \t]*(from|import) mininet", "a Mininet script", _AS_TABLE),
    (r"Area Scoped Link State Database", "an OSPFv3 database", "only FRR's OSPFv2 and IS-IS are read"),
    (r"^ *OSPF database, Area", "a Junos OSPF database", "only FRR's is read"),
    (r"^version https://git-lfs", "a Git LFS pointer", "fetch the file with `git lfs pull`"),
    (r"^IS-IS level \d link-state database", "a Junos IS-IS database", "only FRR's is read"),
    (
        r"^IS-IS .*\(Level-\d\) Link State Database|^IS-IS Instance:",
        "a vendor's IS-IS database",
        "only FRR's is read",
    ),
)
# These have keys in common with what we read, so they explain an error and never cause one.
_LOOKALIKES = (
    (r'"solve_seconds"\s*:', "the output of `dsdn solve --json`", "give the topology that it came from"),
    (r'"type"\s*:\s*"FeatureCollection"', "a GeoJSON map", _AS_TABLE),
    (r'"elements"\s*:\s*[\[{]', "a Cytoscape graph", _AS_GRAPHML),
    (r'"adjacency"\s*:\s*\[', "networkx's adjacency JSON", "write it with node_link_data"),
    (r'"project_id"\s*:', "a GNS3 project", _AS_TABLE),
    (r'"ietf-network:networks"', "an RFC 8345 topology", _AS_TABLE),
    (r"^ +node_definition:", "a Cisco Modeling Labs topology", _AS_TABLE),
    (r"^network: *\n +\w+:", "a NetGraph (ngraph) scenario", _AS_TABLE),
    (
        r"^(provider|module|defaults\.device):|^ +device: *\w",
        "a netlab topology",
        "give the clab.yml of `netlab create`",
    ),
    (r"^services:", "a Docker Compose file", _AS_TABLE),
    (r"^router_id:", "a dsdn agent's config", "give a topology"),
)


def refuse_binary(name: str, data: bytes) -> None:
    for start, within, what, advice in _BINARY:
        if data.startswith(start) and within in data:
            raise Source(name, "").error(None, f"the file is {what}; {advice}")


def foreign_error(source: Source, has_failed: bool) -> InputError | None:
    head = source.text[: 1 << 14]
    for pattern, what, advice in _TEXT + _LOOKALIKES * has_failed:
        if found := re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
            return source.error(
                source.line_at(found.start()), f"this is {what}, not a format of dsdn's; {advice}"
            )
    return None
