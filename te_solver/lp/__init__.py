"""The `lp` algorithm: a chain of linear programs for each class. `docs/lp.md` explains it."""

from te_solver.plan import Plan, Task

# Rises with every change that can alter a placement.
VERSION = 2


def plan(task: Task) -> Plan:
    # OR-Tools and scipy take long to load, which reading VERSION must not cost.
    from te_solver.lp.planner import Planner

    return Planner(task).plan()
