"""The targets by name. Each loads when asked for, since instrumenting a module is slow."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple


class Target(NamedTuple):
    # Takes any bytes, and raises only if the decoder is at fault.
    run: Callable[[bytes], None]
    # Valid inputs, from which the fuzzer starts.
    seeds: Sequence[bytes]


def _load(module: str, name: str) -> Target:
    target: Target = getattr(importlib.import_module(f"fuzz.{module}"), name.upper())
    return target


_MODULES = {
    "agent": ("hello", "frame", "nsu", "solver_reply", "state_file"),
    "telemetry": ("gnmi", "ipfix"),
    "servers": ("solve_request", "gribi"),
    "signed": ("signed_frame", "command", "certificate", "trust_file"),
    "policies": ("edition", "policy_file"),
    "files": ("topology", "demands", "config", "policies", "scenario", "delays"),
    "stored": ("event_file", "rib_file", "snapshot", "ledger"),
}
TARGETS = {name: partial(_load, module, name) for module, names in _MODULES.items() for name in names}
