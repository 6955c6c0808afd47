"""The result of `dsdn ping`, for people."""

from collections.abc import Iterator
from typing import Any

from dsdn_cli.terminal import BAD, GOOD, WARN, Cell, Styled, Table, styled, table_lines
from dsdn_ops import phrases

_RESULT_HEADINGS = "returned>", "round trip>"


def to_lines(result: dict[str, Any]) -> list[str]:
    lines: list[str] = []
    for path in result["paths"]:
        use = ", ".join(path["classes"]) or "out of use, because its probes fail"
        rows: list[list[Cell]] = [
            [number, hop["from"], hop["interface"], hop["to"], *_result_cells(hop)]
            for number, hop in enumerate(path["hops"], 1)
        ]
        title = f"{phrases.route(path['routers'])} ({use})"
        lines += [
            *table_lines(Table(["hop>", "from", "interface", "to", *_RESULT_HEADINGS], rows, title)),
            "",
        ]
    if result["exits"]:
        rows = [[each["router"], each["address"], *_result_cells(each)] for each in result["exits"]]
        title = "Echoes, routed by both kernels"
        lines += [*table_lines(Table(["egress", "address", *_RESULT_HEADINGS], rows, title)), ""]
    if result["ok"]:
        untested = "" if result["exits"] else " The egress takes no echoes, so its kernel is untested."
        return [
            *lines,
            styled(
                f"OK: every probe returned on {phrases.count(len(result['paths']), 'path')}.{untested}", GOOD
            ),
        ]
    return [*lines, *(styled(f"FAILED: {text}", BAD) for text in dict.fromkeys(_failures(result)))]


def _failures(result: dict[str, Any]) -> Iterator[str]:
    broken = [path for path in result["paths"] if path["lost_at"] is not None]
    for path in broken:
        hop = path["hops"][path["lost_at"]]
        fate = "some probes are lost" if path["hops"][-1]["returned"] else "probes die"
        yield f"{fate} between {hop['from']} ({hop['interface']}) and {hop['to']}, going or coming back."
    for each in result["exits"]:
        if each["returned"] < each["sent"] and not broken:
            yield (
                f"the paths are sound, but echoes to {each['address']} are lost in the kernel of "
                f"{result['source']} or of {each['router']}, on the way back, or because its agent is down."
            )


def _result_cells(probed: dict[str, Any]) -> list[Cell]:
    returned, sent = probed["returned"], probed["sent"]
    share = Styled(f"{returned} of {sent}", None if returned == sent else WARN if returned else BAD)
    return [share, f"{probed['round_trip_ms']:.1f} ms" if returned else ""]
