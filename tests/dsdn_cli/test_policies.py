"""`dsdn solve --policies` and `dsdn policy`, as a user runs them."""

import json
import re

import pytest

from dsdn_core.errors import InputError, OperationError
from dsdn_core.policies.model import MAX_FILE_BYTES, MAX_POLICIES, decode_policies, load_policies
from dsdn_topology.formats import read_network, to_yaml
from tests.dsdn_cli.test_solve import run, solved
from tests.dsdn_cli.test_what_if import own_solver  # noqa: F401
from tests.support import ROOT


@pytest.fixture
def example(tmp_path):
    """The manual's network and policies."""
    manual = (ROOT / "docs/policies.md").read_text()
    for name, text in zip(
        ("policies", "net"), re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL), strict=True
    ):
        (tmp_path / f"{name}.yaml").write_text(text)
    return tmp_path / "net.yaml", "--policies", tmp_path / "policies.yaml"


def routes(placement):
    links = placement["links"]
    return {
        flow["class"]: [links[link]["target"] for link in flow["paths"][0]["links"]]
        for flow in placement["flows"]
        if flow["source"] == "Denver"
    }


def test_the_manuals_example(example):
    assert set(map(tuple, routes(solved(example[0])).values())) == {("Boston",)}
    placement = solved(*example)
    assert routes(placement) == {
        "realtime": ["Chicago", "Boston"],
        "critical": ["Dallas", "Boston"],
        "default": ["Boston"],
    }
    assert placement["policies"][0] == {
        "name": "payments",
        "met": 2,
        "relaxed": 0,
        "dropped": 0,
        "unreachable": 0,
    }
    assert not placement["warnings"] and not placement["unreachable"]


def test_a_failure_drops_one_policys_flows_and_relaxes_anothers(example):
    failures = "--fail-router", "Dallas", "--fail-router", "Chicago"
    placement = solved(*example, *failures)
    assert [flow["policy"]["state"] for flow in placement["unreachable"]] == ["dropped"] * 2
    assert placement["flows"][0]["policy"] == {
        "name": "voice",
        "state": "relaxed",
        "reason": "the least delay is 280 ms, against 40",
        "exhaustive": True,
    }
    assert "policy" not in placement["flows"][1]
    assert re.search(r"voice +relaxed +the least delay is 280 ms", run("solve", *example, *failures))


def test_a_name_that_the_network_lacks_is_a_warning_with_a_hint(example):
    example[2].write_text(
        "policies: [{name: p, avoid: {tags: [satelite], routers: dallas}, match: {prefix: '::/0'}}]"
    )
    assert solved(*example)["warnings"] == [
        "policy 'p': the network has no tag 'satelite'; did you mean 'satellite'?",
        "demands have no prefixes, so no flow is matched by 'p'",
    ]


def test_a_solver_that_ignores_policies_is_not_believed(example, own_solver):  # noqa: F811
    address, _ = own_solver
    with pytest.raises(OperationError, match="has not applied the policies"):
        solved(*example, "--solver", address)


@pytest.mark.parametrize(
    ("policies", "line", "cause"),
    [
        ("- name: a\n  avoid: {tag: [x]}", 3, "unknown key 'tag' in policies[0].avoid; did you mean 'tags'?"),
        ("- name: a\n  tags: [x]", 3, "it belongs under 'avoid'"),
        ("- match: {}", 2, "policies[0].name: this key is required"),
        ("- name: a\n- name: b\n- name: a", 4, "an earlier policy is named 'a'"),
        ("- name: a\n  match:\n    from: []", 4, "policies[0].match.from"),
        ("- name: a\n  match: {prefix: 10.0.0.1/8}", 3, "has host bits set"),
        ("- name: a\n  cost: {}", 3, "a weight above zero"),
        ("- name: a\n  max_delay_ms: 40ms", 3, "policies[0].max_delay_ms"),
        ("- name: a\n  action: drop\n  via: X", 4, "leaves no path"),
        ("- name: a\n  give_up: [via]", 3, "has no `via` to give up"),
        ("- name: a\n  avoid: {routers: X}\n  via: X", 4, "'X' is also to be avoided"),
        ("- name: a\n  disjoint_from: b\n- name: b", 3, "no earlier policy is named 'b'"),
        ("- name: a\n- {name: b, together_with: a}\n- {name: c, disjoint_from: b}", 4, "a path of its own"),
        ("- name: a\nversion: 2", 3, "version"),
        ("- name: a\n" * (MAX_POLICIES + 1), MAX_POLICIES + 2, "too many policies; the limit is 2,048"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_names_the_line_and_the_cause(tmp_path, policies, line, cause):
    (path := tmp_path / "p.yaml").write_text(f"policies:\n{policies}\n")
    with pytest.raises(InputError, match=rf"p\.yaml\D+{line}\b.*{re.escape(cause)}"):
        run("policy", "check", path)


def test_a_file_past_the_limit_is_refused(tmp_path):
    (path := tmp_path / "p.yaml").write_text("#" * MAX_FILE_BYTES + "\npolicies: []")
    with pytest.raises(InputError, match="limit"):
        load_policies(path)


def test_a_file_means_the_same_however_it_was_saved(example):
    path, expected = example[2], load_policies(example[2])
    text = (
        path.read_text().replace("otherwise: drop", "Otherwise: DROP").replace("max_delay_ms", "max-delay-ms")
    )
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert load_policies(path).digest == expected.digest == decode_policies(expected.encoded).digest
    path.write_text(run("policy", "check", path, "--json"))
    assert load_policies(path).policies == expected.policies
    assert "max_delay_ms" in json.loads(run("policy", "schema"))["$defs"]["Policy"]["properties"]


def test_a_key_of_a_later_release_refuses_the_whole_set():
    with pytest.raises(InputError, match=r"policies\.0\.colour"):
        decode_policies(b'{"policies": [{"name": "a", "colour": "red"}]}')


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("links.csv", 'from,to,capacity,Tags\nA,B,1G,"leased;encrypted"\n'),
        (
            "net.json",
            '{"nodes": [{"id": "A"}, {"id": "B"}], '
            '"links": [{"source": "A", "target": "B", "tags": ["leased", "encrypted"]}]}',
        ),
        (
            "net.gml",
            'graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 tags "leased,encrypted" ] ]',
        ),
        (
            "lab.clab.yml",
            "name: x\ntopology:\n  nodes: {A: {kind: linux}, B: {kind: linux}}\n"
            "  links:\n    - {endpoints: ['A:eth1', 'B:eth1'], vars: {tags: [leased, encrypted]}}\n",
        ),
    ],
)
def test_topology_files_take_tags_and_keep_them(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "again.yaml").write_text(to_yaml(read_network(tmp_path / name)))
    assert [link.tags for link in read_network(tmp_path / "again.yaml").links] == [
        ("leased", "encrypted")
    ] * 2
