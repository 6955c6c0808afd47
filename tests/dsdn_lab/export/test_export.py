import dataclasses
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import regex
import yaml

from dsdn_agent.config import AgentConfig
from dsdn_core.config import load_config
from dsdn_core.errors import InputError
from dsdn_lab.export import export, lab_files
from dsdn_lab.export.layout import lay_out
from dsdn_lab.lab.plan import prepare
from dsdn_router.config import RouterConfig
from dsdn_topology.formats import read_network
from dsdn_topology.network import Link, Network, Router
from tests.support import ROOT, dsdn, shared_file

READY = {
    "frr": ["linux"] * 3,
    "ceos": ["eos"] * 3,
    "mixed": ["linux", "eos", "linux"],
    "srlinux": ["srlinux"] * 3,
}
NAMES = [
    "New York",
    "new-york",
    "new-york-agent",
    "host",
    "NO",
    "010",
    "東京",
    "$HOME {{ .x }}",
    'a"\\: #b',
    "x" * 200,
    "private",
]


def awkward():
    """A ring of awkward names, with a parallel, a lopsided, a drained and a one-way link."""
    routers = [Router(name, -33.5, -70.25, site="${SITE}") for name in NAMES[:1]] + [
        Router(name) for name in NAMES[1:]
    ]
    links = []
    for source, target in [*((each, (each + 1) % len(NAMES)) for each in range(len(NAMES))), (0, 1)]:
        common = {"risk_groups": ("duct $1", "NO") if source == 2 else (), "drained": source == 3}
        links.append(Link(source, target, 10**9 + 1, 7, 2.5, len(links) + 1, **common))
        links.append(Link(target, source, 10**9 + source, 7 + source % 2, 2.5, len(links) - 1, **common))
    return prepare(Network("awkward", tuple(routers), (*links, Link(4, 8, 10**6))))


def layout_of(network, platforms=("linux",)):
    return lay_out(
        "lab", network, [platforms[index % len(platforms)] for index in range(len(network.routers))]
    )


@pytest.fixture(scope="module")
def validator():
    def pattern(validator, wanted, instance, schema):
        # The schema's patterns have Unicode classes, which `re` lacks.
        if isinstance(instance, str) and not regex.search(wanted, instance):
            yield jsonschema.ValidationError(f"{instance!r} does not match {wanted!r}")

    schema = json.loads(shared_file("data/containerlab/clab.schema.json").read_text())
    return jsonschema.validators.extend(jsonschema.Draft7Validator, {"pattern": pattern})(schema)


def test_every_shipped_lab_is_valid_against_containerlabs_schema(validator):
    paths = sorted((ROOT / "containerlab").glob("*/*.clab.yml"))
    assert {path.parent.name for path in paths} == READY.keys()
    for path in paths:
        validator.validate(yaml.safe_load(path.read_text()))
    assert not validator.is_valid(
        yaml.safe_load(paths[0].read_text().replace("network-mode", "network_mode"))
    )


@pytest.mark.parametrize("platforms", [("linux",), ("linux", "eos", "srlinux")])
@pytest.mark.parametrize(
    "network", [awkward, lambda: prepare(read_network("abilene"))], ids=["awkward", "abilene"]
)
def test_exports_are_valid_and_name_only_files_that_exist(network, platforms, validator, tmp_path):
    layout = layout_of(network(), platforms)
    document = yaml.safe_load(export(layout, tmp_path).read_text())
    validator.validate(document)
    groups, nodes = document["topology"]["groups"], document["topology"]["nodes"]
    assert len(nodes) == 4 * len(layout.nodes)
    for name, node in nodes.items():
        sources = [
            bind.split(":")[0] for each in (node, groups[node["group"]]) for bind in each.get("binds", ())
        ]
        for source in [*sources, node.get("startup-config", ".")]:
            assert (tmp_path / source.replace("__clabNodeName__", name)).exists()
    endpoints = [end for link in document["topology"]["links"] for end in link["endpoints"]]
    assert len(set(endpoints)) == len(endpoints)
    for node in layout.nodes:
        assert load_config(tmp_path / node.name / "agent.yaml", AgentConfig).router_id == node.router.name
        if node.platform == "linux":
            load_config(tmp_path / node.name / "router.yaml", RouterConfig)


def test_an_export_reads_back_as_the_same_network(tmp_path):
    def without_ports(network):
        return [dataclasses.replace(link, interface=None) for link in network.links]

    network = awkward()
    path = export(layout_of(network, ("linux", "eos", "srlinux")), tmp_path)
    back = read_network(path)
    assert (back.routers, without_ports(back)) == (network.routers, without_ports(network))
    # containerlab would expand these.
    assert "{{" not in path.read_text() and "$HOME" not in path.read_text()


@pytest.mark.parametrize("lab", READY)
def test_the_ready_labs_are_what_the_exporter_writes(lab):
    layout = lay_out(lab, prepare(read_network(ROOT / "containerlab/triangle.yaml")), READY[lab])
    for name, text in lab_files(layout).items():
        assert (ROOT / "containerlab" / lab / name).read_text() == text, "run containerlab/regenerate.sh"
        assert "PRIVATE KEY" not in text


def test_setup_makes_what_an_export_has(tmp_path):
    def modes(directory):
        return {
            path.relative_to(directory): stat.S_IMODE(path.stat().st_mode)
            for path in directory.glob("private/**/*")
        }

    ready = shutil.copytree(
        ROOT / "containerlab/frr", tmp_path / "ready", ignore=shutil.ignore_patterns("private")
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run([ROOT / "containerlab/setup.sh", ready], check=True, env=environment, umask=0o022)
    done = dsdn("lab", "export", ready / "frr.clab.yml", "--out", tmp_path / "exported", umask=0o022)
    assert done.returncode == 0, done.stderr
    assert modes(ready) == modes(tmp_path / "exported")
    for lab in (ready, tmp_path / "exported"):
        assert stat.S_IMODE((lab / "private").stat().st_mode) == 0o700
        assert stat.S_IMODE((lab / "private/ca/ca.key").stat().st_mode) == 0o600


def test_nothing_is_replaced_and_a_bad_setting_leaves_nothing(tmp_path):
    layout = layout_of(awkward())
    with pytest.raises(InputError, match="did you mean 'interval_ms'"):
        export(layout, tmp_path / "new", ["hello.interval=50"])
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match="is not empty"):
        export(layout, tmp_path)
    with pytest.raises(InputError, match="Not a directory"):
        export(layout, tmp_path / "notes")


def test_a_misspelt_router_gets_a_suggestion(tmp_path):
    done = dsdn("lab", "export", "abilene", "--platform", "Denvr=eos", cwd=tmp_path)
    assert (done.returncode, "Denver" in done.stderr, list(tmp_path.iterdir())) == (2, True, [])
