"""Policies and their verdicts in the Solve RPC's messages."""

import numpy as np

from dsdn_core.errors import InputError
from dsdn_core.proto import solver_pb2 as pb
from te_solver.placement import Verdicts
from te_solver.problem import Policies, RiskGroup

_VERDICT_COLUMNS = {
    "sources": "<u4",
    "targets": "<u4",
    "classes": "u1",
    "policies": "<u2",
    "steps": "u1",
    "is_exhaustive": "u1",
    "delay_us": "<u8",
}


def read_policies(message: pb.Policies, link_count: int) -> Policies:
    from dsdn_core.policies.model import decode_policies

    columns = {"delays_us": 0, "losses_ppm": 0, "reverses": -1}
    delays, losses, reverses = (
        np.array(getattr(message, name)[:] or [default] * link_count, dtype=np.int64)
        for name, default in columns.items()
    )
    tags = tuple(RiskGroup(tag.name, tuple(tag.links)) for tag in message.tags)
    return Policies(decode_policies(message.rules), delays, losses, reverses, tags)


def write_policies(policies: Policies) -> pb.Policies:
    return pb.Policies(
        rules=policies.rules.encoded,
        delays_us=policies.delay_us.tolist(),
        losses_ppm=policies.loss_ppm.tolist(),
        reverses=policies.reverses.tolist(),
        tags=[pb.RiskGroup(name=tag.name, links=tag.links) for tag in policies.tags],
    )


def read_verdicts(message: pb.Verdicts) -> Verdicts:
    sources, targets, classes, policies, steps, is_exhaustive, delays = columns = [
        np.frombuffer(getattr(message, name), width).astype(np.int64)
        for name, width in _VERDICT_COLUMNS.items()
    ]
    if len(set(map(len, columns))) > 1:
        raise InputError("the columns of the verdicts differ in length")
    return Verdicts(message.digest, sources, targets, classes, policies, steps, is_exhaustive != 0, delays)


def write_verdicts(verdicts: Verdicts) -> pb.Verdicts:
    columns = {
        name: getattr(verdicts, name).astype(width).tobytes() for name, width in _VERDICT_COLUMNS.items()
    }
    return pb.Verdicts(digest=verdicts.digest, **columns)
