"""Filters, tables, and text that stays text."""

import subprocess
import sys

import pytest

from dsdn_cli import terminal
from dsdn_cli.show import filters, tables
from dsdn_cli.terminal import Table
from dsdn_cli.watch import Screen
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import phrases
from tests.dsdn_cli.square import label, square


def words(table):
    return [" ".join(map(terminal.cell_text, row)).split() for row in table.rows]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("[bold]x", "[bold]x"),
        ("Zürich 東京 a\\b", "Zürich 東京 a\\b"),
        ("\x1b[2J\x1b]0;x\x07", r"\x1b[2J\x1b]0;x\x07"),
        ("a\r\nb\t\x9b", r"a\r\nb\t\x9b"),
        ("a\u202eb\u2028", r"a\u202eb\u2028"),
    ],
)
def test_a_name_stays_text(name, shown, capsys):
    terminal.print_table(Table(["router"], [[name], [terminal.Styled(name, terminal.BAD)]], title=name))
    terminal.warn(name)
    assert capsys.readouterr() == (f"{shown}\nROUTER\n{shown}\n{shown}\n", f"dsdn: {shown}\n")


def test_columns_line_up_and_empty_ones_go(capsys):
    terminal.print_table(Table(["name", "note", "n>"], [["東京", "", 5], ["Rio", "", 120]]))
    assert capsys.readouterr().out == "NAME    N\n東京    5\nRio   120\n"


def test_phrases():
    rates = [phrases.rate(each) for each in (0, 999, 999_600, 11_640_000, 10**14)]
    assert rates == ["0 bit/s", "999 bit/s", "1 Mbit/s", "11.6 Mbit/s", "100 Tbit/s"]
    assert [phrases.duration(each) for each in (-1, 61, 3660, 90_000)] == ["0s", "1m 1s", "1h 1m", "1d 1h"]
    assert [phrases.percent(each) for each in (0, 0.001, 0.5)] == ["0%", "<1%", "50%"]


def test_via_means_through_and_not_to():
    table = square()["A"].paths
    filters.paths(table, to=None, via="C", traffic_class=None)
    assert [row.target for row in table.routes] == ["E"]


def test_idle_classes_share_a_row():
    table = square()["A"].paths
    filters.paths(table, to="B", via=None, traffic_class=None)
    table.routes.add().CopyFrom(table.routes[0])
    table.routes[1].traffic_class = "assured"
    assert [row[2] for row in words(tables.paths(table)[0])] == ["(all)"]
    table.routes.add(router="A", target="B", traffic_class="realtime", demand_bps=5, note="too far")
    first, second = words(tables.paths(table)[0])
    assert (first[2], first[-3:], second[2]) == ("realtime", ["none:", "too", "far"], "(others)")


def test_a_fib_filter_keeps_what_the_entry_needs():
    table = pb.FibTable(fibs=[square()["B"].fib])
    filters.fib(table, label("BC"), filters.parse_prefix("10.0.4.9"), None)
    labels, prefixes, _ = tables.fib(table)
    assert [" ".join(row) for row in words(labels) + words(prefixes)] == [
        "B 123 primary 100% toC pop",
        "B 123 backup 100% toA pop, push 214 243",
        "B 10.0.4.0/24 default primary 100% toC push 135",
        "B 10.0.4.0/24 default backup 100% toA push 114 143 135",
    ]
    assert len(table.fibs[0].next_hops) == 4


def test_each_distinct_view_is_shown_once():
    table = pb.TopologyTable(views=[state.view for state in square(down="CE").values()])
    titles = [each.title for each in tables.topology(table) if each.title]
    assert titles == ["View ABCD-vie, held by A, B, C, D", "View E-view, held by E"]


def test_events_of_several_routers_are_in_order_of_time():
    table = pb.EventTable(events=[{"time_unix": time, "kind": "demand"} for time in (3, 1, 4, 2)])
    table.events.add(time_unix=5, kind="probe")
    filters.events(table, "demand", last=3)
    assert [row.time_unix for row in table.events] == [2, 3, 4]


def test_a_change_has_one_row_with_the_slowest_times():
    table = pb.EventTable()
    for router, time, program_ms in (("A", 1, 2), ("B", 1.1, 7), ("B", 2, 3), ("A", 2.1, 1), ("C", 60, 4)):
        table.events.add(router=router, time_unix=time, kind="topology", text="flap", program_ms=program_ms)
    assert [[word for word in row[3:] if word != "-"] for row in words(tables.events(table)[0])] == [
        ["2", "routers", "7.0", "ms", "flap"],
        ["2", "routers", "3.0", "ms", "flap"],
        ["C", "4.0", "ms", "flap"],
    ]


def test_a_log_in_a_pipe_says_each_row_once(capsys):
    screen = Screen(as_json=False, tail=True)
    screen.update(["TIME EVENT", "1    a"])
    screen.update(None, ["A is gone"])
    screen.update(["TIME   EVENT", "1      a", "20000  b"], ["A is gone"])
    assert capsys.readouterr() == ("TIME EVENT\n1    a\n20000  b\n", "dsdn: A is gone\n")


def test_show_and_check_load_no_heavy_library():
    modules = ("main", "commands.show", "show.display", "show.tables", "show.filters")
    program = (
        f"import sys, dsdn_ops.check.reading, dsdn_cli.{', dsdn_cli.'.join(modules)}; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert {"numpy", "networkx", "pydantic", "aiohttp", "rich", "yaml"} & set(loaded.split()) == set()
