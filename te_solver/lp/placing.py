"""Routes the rates that the programs found, in the kernel.

A program has many equally good routings, and the simplex ends on a different one after the smallest change
of input. Its rates and its peak utilisation are unique, so only those are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_solver.loading import load_kernel, read_flows
from te_solver.placement import Flows
from te_solver.plan import Task
from te_solver.problem import Column


class Room(NamedTuple):
    """What one class may put on each link, in bit/s. Each is at least the one before."""

    # Short of the headroom and of the peak utilisation.
    preferred: Column
    # What the routing keeps to.
    limits: Column
    # What rounding to buckets may take.
    total: Column


def place_rates(task: Task, trunks: Column, rates_bps: Column, room: Room) -> tuple[Column, Flows]:
    """The first trunk of each flow, and the flows on their paths, at the rates that fit after rounding."""
    problem = replace(task.problem, demands=task.problem.demands.take(trunks))
    _, firsts = np.unique(task.flows[trunks], return_index=True)
    restrictions = task.restrictions.take(trunks) if task.restrictions else None
    kernel = load_kernel(problem, restrictions, task.threads, task.cancellation)
    kernel.place_at_rates(np.add.reduceat(rates_bps, firsts), *room)
    return trunks[firsts], read_flows(kernel, problem)
