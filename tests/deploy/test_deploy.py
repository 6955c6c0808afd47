"""The files in deploy/ agree with the code. interop/ runs them."""

import ast
import json
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
import yaml

from dsdn_agent.config import AgentConfig
from dsdn_agent.platform.profile import platform_file
from dsdn_core.classes import CLASS_DSCP
from dsdn_core.config import load_config
from dsdn_router.config import RouterConfig
from tests.support import ROOT

DEPLOY = ROOT / "deploy"
OURS = {"dsdn_agent", "dsdn_core", "dsdn_router", "te_solver"}


def requirements(*names):
    return {line for name in names for line in (DEPLOY / f"images/{name}.txt").read_text().split()}


def imported_by(*packages, without=None):
    modules = set()
    for path in (path for package in packages for path in (ROOT / package).rglob("*.py")):
        if without and path.is_relative_to(ROOT / without):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                modules |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    return {module.partition(".")[0] for module in modules} - OURS - sys.stdlib_module_names


@pytest.fixture(scope="module")
def distributions():
    found = packages_distributions().items()
    return {module: {name.lower().replace("_", "-") for name in names} for module, names in found}


@pytest.mark.parametrize(
    ("lists", "package", "without"),
    [
        (["agent"], "dsdn_agent", None),
        (["solver"], "te_solver", "te_solver/lp"),
        (["solver", "solver-lp"], "te_solver", None),
        (["router"], "dsdn_router", None),
    ],
)
def test_each_image_has_every_library_that_its_daemon_imports(lists, package, without, distributions):
    installed = requirements("common", *lists) | {"pydantic-core"}
    # Only the Python API's callers bring graphs.
    needed = imported_by("dsdn_core", package, without=without) - (
        {"networkx"} if package == "te_solver" else set()
    )
    assert {module for module in needed if installed.isdisjoint(distributions[module])} == set()
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert requirements("common", *lists) <= {re.match(r"[\w-]+", each)[0] for each in declared}


@pytest.mark.parametrize("platform", ["linux", "eos", "srlinux"])
def test_the_example_agent_configs_are_valid(platform):
    assert load_config(DEPLOY / platform / "agent.yaml", AgentConfig).router.platform == platform


def test_the_example_router_config_keeps_its_state_where_the_unit_and_compose_allow():
    state = load_config(DEPLOY / "linux/router.yaml", RouterConfig).state_dir
    assert f"StateDirectory={state.name}\n" in (DEPLOY / "systemd/dsdn-router.service").read_text()
    assert (
        f"router-state:{state}"
        in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["router"]["volumes"]
    )


@pytest.mark.parametrize(("platform", "file"), [("eos", "eos.cfg"), ("srlinux", "srlinux.cli")])
def test_a_vendors_configuration_has_every_line_that_preflight_would_ask_for(platform, file):
    labels, setup = load_config(DEPLOY / platform / "agent.yaml", AgentConfig).labels, platform_file(platform)
    needs = setup.setup.keys() - {"login", "instance", "ipv4_neighbor", "ipv6_neighbor"}
    values = labels.bounds | {"interface": "Ethernet1" if platform == "eos" else "ethernet-1/1"}
    wanted = {line for need in needs for line in setup.lines_for(need, **values).splitlines()}
    assert wanted <= set((DEPLOY / platform / file).read_text().splitlines())


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_the_class_policy_has_the_default_classes(family):
    rules = json.loads((DEPLOY / "classes.json").read_text())["policies"]["policy"][0]["rules"]["rule"]
    found = {
        rule["action"]["config"]["network-instance"]: rule[family]["config"]["dscp-set"]
        for rule in rules
        if family in rule
    }
    assert found == {name: list(dscp) for name, dscp in CLASS_DSCP.items() if dscp}
