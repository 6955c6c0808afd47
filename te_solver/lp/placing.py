"""Routes the rates that the programs found, in the kernel.

A program has many equally good routings, and the simplex ends on a different one after the smallest change
of input. Its rates and its peak utilisation are unique, so only those are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_solver.canonical import load_kernel
from te_solver.checks import MAX_HOPS_IN_ALL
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
    kernel = load_kernel(problem, task.threads, task.cancellation)
    kernel.route(None, MAX_HOPS_IN_ALL)
    kernel.place_at_rates(np.add.reduceat(rates_bps, firsts), *room)
    unchanged = np.arange(max(len(problem.routers) + len(problem.sites), len(problem.links)))
    return trunks[firsts], Flows(*kernel.flows(True, None, unchanged, unchanged))
