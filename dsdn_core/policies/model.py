"""The policy file. docs/policies.md explains each key."""

import hashlib
import ipaddress
import json
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from dsdn_core import limits
from dsdn_core.config import ItemError, Section, load_config
from dsdn_core.errors import InputError
from dsdn_core.text import quote, suggest

MAX_FILE_BYTES = 1 << 20
MAX_POLICIES = 2048
MAX_WAYPOINTS = 8
# A version, alone or with its hash.
EDITION = r"^[0-9]{1,20}(-[0-9a-f]{8})?$"

# In the order in which they are given up, unless a policy states its own.
Constraint = Literal[
    "symmetric", "together_with", "disjoint_from", "max_delay_ms", "via", "max_link_loss", "only", "avoid"
]
Name = Annotated[str, AfterValidator(limits.check_name)]
Names = Annotated[tuple[Name, ...], Field(max_length=limits.MAX_ROUTERS)]
# Left out, it stands for all. An empty list would stand for none, and be easy to write by mistake.
SomeNames = Annotated[Names, Field(min_length=1)]
Term = Annotated[float, Field(ge=0, le=1000)]


def _network(text: str) -> str:
    return str(ipaddress.ip_network(text))


class Match(Section):
    sources: SomeNames = Field((), alias="from")
    targets: SomeNames = Field((), alias="to")
    classes: SomeNames = Field((), alias="class")
    prefix: Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], Field(min_length=1)] = ()


class Avoid(Section):
    routers: Names = ()
    tags: Names = ()
    risk_groups: Names = ()


class Only(Section):
    routers: SomeNames = ()
    tags: SomeNames = ()
    all_tags: SomeNames = ()
    risk_groups: SomeNames = ()


class Cost(Section):
    """For each unit of a link's metric, each millisecond of its delay and each percent of its loss."""

    metric: Term = 0
    delay: Term = 0
    loss: Term = 0

    @model_validator(mode="after")
    def _weighs_something(self) -> Self:
        if not (self.metric or self.delay or self.loss):
            raise ValueError("give `metric`, `delay` or `loss` a weight above zero")
        return self


class Policy(Section):
    name: Name
    match: Match = Match()
    action: Literal["route", "drop"] = "route"
    avoid: Avoid = Avoid()
    only: Only = Only()
    via: Annotated[tuple[Name, ...], Field(max_length=MAX_WAYPOINTS)] = ()
    max_delay_ms: Annotated[float, Field(gt=0, le=100_000)] | None = None
    max_link_loss: Annotated[float, Field(ge=0, lt=1)] | None = None
    cost: Cost | None = None
    symmetric: bool = False
    together_with: Name | None = None
    disjoint_from: Name | None = None
    weight: Annotated[float, Field(ge=0.001, le=1000)] = 1
    give_up: tuple[Constraint, ...] = ()
    otherwise: Literal["relax", "drop"] = "relax"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.action == "drop" and (self.constraints or self.cost):
            key = next(iter(self.constraints), "cost")
            raise ItemError([key], "`action: drop` leaves no path for this to apply to")
        if sum(map(bool, (self.symmetric, self.together_with, self.disjoint_from))) > 1:
            raise ValueError("give only one of `symmetric`, `together_with` and `disjoint_from`")
        if absent := [key for key in self.give_up if key not in self.constraints]:
            raise ItemError(["give_up"], f"this policy has no `{absent[0]}` to give up")
        if len(set(self.via)) < len(self.via):
            raise ItemError(["via"], "a path passes each router only once")
        if both := [name for name in self.via if name in self.avoid.routers]:
            raise ItemError(["via"], f"{quote(both[0])} is also to be avoided")
        return self

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Those that it has, in the order in which they are given up."""
        order = dict.fromkeys((*self.give_up, *get_args(Constraint)))
        return tuple(key for key in order if getattr(self, key) != Policy.model_fields[key].default)

    @property
    def most_given_up(self) -> int:
        """Rather than give up more of its constraints, the traffic is dropped."""
        return len(self.constraints if self.otherwise == "relax" else set(self.give_up))

    @property
    def is_strict(self) -> bool:
        """Its traffic is discarded rather than sent another way."""
        return "drop" in (self.action, self.otherwise)

    @property
    def partner(self) -> str | None:
        return self.together_with or self.disjoint_from

    def relaxed(self, steps: int) -> "Policy":
        """Without its first few constraints. What cannot keep a bound on delay takes the quickest path."""
        update: dict[str, object] = {
            key: Policy.model_fields[key].default for key in self.constraints[:steps]
        }
        if "max_delay_ms" in update:
            update["cost"] = Cost(delay=1)
        return self.model_copy(update=update)


class PolicySet(Section):
    version: Literal[1] = 1
    # The edition that this file was edited from. `dsdn policy apply` refuses it if there is a later one.
    replaces: Annotated[str, BeforeValidator(str), Field(pattern=EDITION)] | None = Field(None, exclude=True)
    policies: Annotated[tuple[Policy, ...], Field(max_length=MAX_POLICIES)]

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        earlier: dict[str, Policy] = {}
        for index, policy in enumerate(self.policies):
            if policy.name in earlier:
                raise ItemError(
                    ["policies", index, "name"], f"an earlier policy is named {quote(policy.name)}"
                )
            if name := policy.partner:
                keys = "policies", index, "together_with" if policy.together_with else "disjoint_from"
                if name not in earlier:
                    raise ItemError(keys, f"no earlier policy is named {quote(name)}{suggest(name, earlier)}")
                if earlier[name].partner or earlier[name].action == "drop":
                    raise ItemError(keys, f"{quote(name)} does not choose a path of its own")
            earlier[policy.name] = policy
        return self

    @cached_property
    def encoded(self) -> bytes:
        """The same for two files that say the same."""
        return self.model_dump_json(by_alias=True, exclude_defaults=True).encode()

    def as_document(self, replaces: str | None = None) -> dict[str, Any]:
        """A policy file. With `replaces`, applying it is refused once somebody else has applied another."""
        edited_from = {"replaces": replaces} if replaces else {}
        return {"version": self.version, **edited_from, **json.loads(self.encoded)}

    @cached_property
    def reads_delay(self) -> bool:
        return any(each.max_delay_ms or (each.cost and each.cost.delay) for each in self.policies)

    @cached_property
    def reads_loss(self) -> bool:
        return any(each.max_link_loss is not None or (each.cost and each.cost.loss) for each in self.policies)

    @cached_property
    def digest(self) -> str:
        return hashlib.blake2b(self.encoded, digest_size=8).hexdigest()


def load_policies(path: Path) -> PolicySet:
    """Raises InputError."""
    return load_config(path, PolicySet, MAX_FILE_BYTES, longest={"policies": MAX_POLICIES})


def decode_policies(encoded: bytes) -> PolicySet:
    """Raises InputError, also for a key of a later release: half a policy must not be applied."""
    if len(encoded) > 2 * MAX_FILE_BYTES:
        raise InputError(f"the policies take {len(encoded):,} bytes; the limit is {2 * MAX_FILE_BYTES:,}")
    try:
        return PolicySet.model_validate_json(encoded)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        place = ".".join(map(str, first["loc"])) or "the policies"
        raise InputError(f"{quote(place)}: {first['msg'].removeprefix('Value error, ')}") from None
