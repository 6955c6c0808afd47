import json

import pytest

from dsdn_agent import platform as platforms
from dsdn_agent.config import AgentConfig
from dsdn_agent.model.fib import NextHop
from dsdn_agent.platform import platform_of
from dsdn_agent.programmer.dialects.eos_cli import EosLabels
from dsdn_core.config import validate_config
from dsdn_core.errors import InputError


def config_of(*settings):
    return validate_config({"router_id": "r", "insecure": True}, AgentConfig, settings)


@pytest.mark.parametrize(
    ("platform", "interface", "kernel", "name"),
    [
        ("linux", "Ethernet1", {"et1"}, "Ethernet1"),
        ("eos", "Ethernet1", {"et1"}, "et1"),
        ("eos", "Ethernet1", {"eth1"}, "eth1"),
        ("eos", "Ethernet12/3", {"eth12_3"}, "eth12_3"),
        ("eos", "Ethernet3/1/2", set(), "et3_1_2"),
        ("eos", "Port-Channel7", set(), "po7"),
        ("srlinux", "ethernet-1/3", set(), "e1-3.0"),
        ("srlinux", "ethernet-1/3/1", set(), "e1-3-1.0"),
    ],
)
def test_kernel_names(platform, interface, kernel, name, monkeypatch):
    monkeypatch.setattr(platforms, "kernel_has", kernel.__contains__)
    assert platform_of(config_of(f"router.platform={platform}").router).kernel_name(interface) == name


def test_a_platform_sets_defaults_and_the_config_overrides_them():
    config = config_of("router.platform=EOS", "labels.base=20000", "router.profile.label_entries=gribi")
    assert (config.labels.max_depth, config.labels.base, config.ignores("Management1")) == (6, 20000, True)
    profile = platform_of(config.router).profile
    assert (profile.label_entries, profile.default_instance) == ("gribi", "default")
    assert config_of("router.platform=eos", "labels.max_depth=10").labels.max_depth == 10
    assert validate_config(json.loads(config.model_dump_json(by_alias=True)), AgentConfig) == config


def test_no_password_is_guessed_or_shown():
    assert platform_of(config_of("router.platform=srlinux").router).metadata == ()
    platform = platform_of(config_of("router.platform=srlinux", "router.password=hunter2").router)
    assert dict(platform.metadata) == {"username": "admin", "password": "hunter2"}
    assert "hunter2" not in repr(platform)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("labels.base=90000", "the router has 16 to 99999"),
        ("router.profile.label_entry=gribi", "did you mean 'label_entries'"),
        ("router.profile.kernel_names=[{match: '(', name: x}]", "do not make a substitution"),
        (r"router.profile.kernel_names=[{match: a, name: '\2'}]", "do not make a substitution"),
        ("router.password=pässword", "only printable ASCII"),
        ("router.platform=[eos]", "router.platform"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        config_of("router.platform=eos", setting)


@pytest.mark.parametrize(
    ("interface", "address"), [("Ethernet1\nreload", "fe80::1"), ("Ethernet1", "fe80::1%a\nreload")]
)
def test_no_name_becomes_a_command(interface, address):
    dialect = EosLabels(config_of("router.platform=eos").router.whole_profile, lambda _: True)
    with pytest.raises(ValueError):
        dialect.set_request({50_000: NextHop(interface, address, "", True, ())})
