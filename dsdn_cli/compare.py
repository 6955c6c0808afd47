"""What `dsdn solve --compare` prints."""

from dataclasses import asdict

from dsdn_cli.terminal import DIM, Table, print_json, print_table, say, warn
from dsdn_ops.compare import Figures, compare
from te_solver.problem import Options, Problem

_HEADINGS = (
    "algorithm",
    "carried>",
    "fairness>",
    "fullest link>",
    "offered>",
    "stretch>",
    "protected>",
    "time>",
)
_LEGEND = (
    "offered: the fullest link with all demand on the paths, whether it fits or not.",
    "fairness: 1 is the max-min fair optimum. stretch: 1 is all traffic on shortest paths.",
    "protected: traffic whose headend keeps a path, whichever one link or risk group fails.",
)


def show_comparison(problem: Problem, options: Options, *, threads: int = 0, as_json: bool = False) -> None:
    results = compare(problem, options, threads)
    for result in results:
        for warning in result.warnings:
            warn(f"{result.algorithm}: {warning}")
    if as_json:
        print_json({"algorithms": [asdict(result) for result in results]})
        return
    print_table(Table(_HEADINGS, [_row(result) for result in results]))
    say()
    for line in _LEGEND:
        say(line, DIM)


def _row(result: Figures) -> tuple[str, ...]:
    return (
        result.algorithm if result.ran == result.algorithm else f"{result.algorithm} (ran {result.ran})",
        f"{result.carried:.2%}",
        "unknown" if result.fairness is None else f"{result.fairness:.4f}",
        f"{result.max_utilisation:.1%}",
        f"{result.max_offered_utilisation:.1%}",
        f"{result.stretch:.3f}",
        f"{result.protected:.1%}",
        f"{result.solve_seconds * 1000:,.0f} ms",
    )
