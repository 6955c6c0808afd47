"""Editions of the policies, as another router floods them and as the agent stores them."""

import zlib

from dsdn_agent.json_file import JsonFile
from dsdn_agent.model.policy import POLICIES, next_command
from dsdn_agent.policy.stored import POLICY_FILE_NAME, StoredPolicies
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_sim.clock import Clock
from dsdn_sim.dst.world import World
from fuzz.inputs import as_file
from fuzz.targets import Target

_SECONDS = 1.0


def _spread(stored: StoredPolicies) -> None:
    """One of three routers starts with it. All must plan and program by whatever they accept."""
    world = World(Clock(1), 3)
    world.nodes[0].policy_disk = stored
    for node in world.nodes:
        node.start_agent()
    world.clock.run(_SECONDS)


def _edition(data: bytes) -> None:
    """Once as the whole command, once as its body, and once as its rules."""
    bodies = data, wire.PolicyEdition(rules=zlib.compress(data)).SerializeToString()
    commands = (wire.Command(kind=POLICIES, counter=1, author="r0", body=body) for body in bodies)
    _spread(StoredPolicies(editions=[*(each.SerializeToString() for each in commands), data]))


def _policy_file(data: bytes) -> None:
    _spread(JsonFile(as_file(POLICY_FILE_NAME, data), StoredPolicies).load())


_RULES = (
    b'{"policies":[{"name":"a","match":{"prefix":["10.0.1.0/25"]},"via":["r2"],"otherwise":"drop"},'
    b'{"name":"b","match":{"to":["r1"]},"symmetric":true,"max_delay_ms":5,"cost":{"delay":1,"loss":2}},'
    b'{"name":"c","disjoint_from":"b","avoid":{"routers":["r1"],"tags":["x"]},"weight":2}]}'
)
_COMMAND = next_command((), 1, "r0", _RULES, False, 0)

EDITION = Target(_edition, [_RULES, _COMMAND.body, _COMMAND.raw])
POLICY_FILE = Target(
    _policy_file, [StoredPolicies(editions=[_COMMAND.raw], lost=[5]).model_dump_json().encode()]
)
