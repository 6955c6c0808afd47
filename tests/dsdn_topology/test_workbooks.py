"""Workbooks as two other libraries write them."""

import datetime
import io
import zipfile

import openpyxl
import pytest
import xlsxwriter
from openpyxl.styles import Font

from dsdn_core.errors import InputError
from dsdn_topology.formats import workbook
from tests.dsdn_topology.samples import DEMANDS, LINKS, NAMES, links_of

CIRCUITS = [["From", "To", "Capacity (Gbit/s)", "Metric"], ["Zürich", "NO", 10, 3], ["NO", "010", 2.5, 7]]
MATRIX = [["Mbit/s", "010", "NO"], ["Zürich", 1200.5], ["010", None, 300]]


def by_openpyxl(edit=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book.worksheets[0])
    book.save(file)
    return file.getvalue()


def by_xlsxwriter(inline=False, **sheets):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"constant_memory": inline}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.merge_range("B1:E1", "Plan for next year")
            for number, row in enumerate(rows, 2):
                sheet.write_row(number, 1, row)
    return file.getvalue()


def repacked(data, change):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w", 8, True, 1) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
    return file.getvalue()


@pytest.mark.parametrize(
    "write", [by_openpyxl, by_xlsxwriter, lambda **sheets: by_xlsxwriter(True, **sheets)]
)
def test_links_and_demands_in_one_workbook(read, write):
    network = read(write(Cover=[["Draft"]], Busy=MATRIX, WAN=CIRCUITS))
    assert (network.names, links_of(network), list(network.demand_rows())) == (NAMES, LINKS, DEMANDS)
    assert "left out the sheets 'Cover'" in network.notes[0]
    assert read(write(WAN=CIRCUITS), write(Busy=MATRIX)) == network


def test_sheets_that_look_alike(read):
    plain = [["from", "to", "Gbps"], ["a", "b", 10]]
    network = read(by_openpyxl(Traffic=[plain[0], ["a", "b", 1.125]], Links=plain))
    assert (network.links[0].capacity_bps, network.demands.bps.tolist()) == (10**10, [1_125_000_000])
    assert read(by_openpyxl(WAN=CIRCUITS, Km=[["", "NO", "010"], ["Zürich", 90, 120]])).demands is None
    years = by_openpyxl(Now=CIRCUITS, Later=[*CIRCUITS, ["010", "Zürich", 1, 1]])
    with pytest.raises(InputError, match="'Now' and 'Later' may each hold the links; choose with --sheet"):
        read(years)
    later = read(years, sheet="later")
    assert (len(later.circuits), later.demands) == (3, None)


def test_what_a_cell_shows_is_what_is_read(read):
    def edit(sheet):
        sheet.merge_cells("A2:A3")
        sheet["B2"].number_format = "000"
        sheet["C2"].number_format = '0.0 "Gbps"'
        sheet["C3"].number_format = '0,,," Gbit/s"'
        sheet["B3"].font = Font(strike=True)
        sheet["D2"].number_format = sheet["D3"].number_format = "#,##0 [$€-1]"
        sheet.row_dimensions[3].hidden = True

    rows = [["from", "to", "speed", "cost", "srlg"], ["a", 10, 2.5, 900, "x\ny"], [None, "c", 4e10, 800]]
    network = read(by_openpyxl(edit, Links=rows))
    assert network.names == ("a", "010", "c")
    assert [
        (link.source, link.capacity_bps, link.metric, link.risk_groups) for link in network.links[::2]
    ] == [
        (0, 25e8, 10, ("x", "y")),
        (0, 4e10, 10, ()),
    ]
    assert all(word in " ".join(network.notes) for word in ("1 merged cell", "1 hidden row", "struck"))


def test_times_in_a_workbook(read):
    rows = [[datetime.datetime(2030, 1, 2, hour), "NO", "010", hour] for hour in (1, 3, 2)]
    demands = by_openpyxl(Load=[["When", "from", "to", "Mbps"], *rows])
    assert read(by_openpyxl(WAN=CIRCUITS), demands).demands.bps.tolist() == [3 * 10**6]
    assert read(by_openpyxl(WAN=CIRCUITS), demands, over_time="2030-01-02 02:00").demands.bps.tolist() == [
        2 * 10**6
    ]


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter])
@pytest.mark.parametrize(
    ("cell", "message"), [("=4*100", "formula has no value"), ("1.200", "ambiguous"), ("#DIV/0!", "#DIV/0!")]
)
def test_a_cell_that_cannot_be_trusted(read, write, cell, message):
    with pytest.raises(InputError, match=rf"sheet 'WAN', row \d: .*{message}"):
        read(write(WAN=[*CIRCUITS, ["a", "b", cell]]))


def test_a_formulas_stored_value_is_read(read):
    data = by_openpyxl(WAN=[CIRCUITS[0], ["a", "b", "=4*100"]])
    calculated = repacked(
        data, lambda xml: xml.replace(b"<v />", b"<v>400</v>").replace(b"<v/>", b"<v>400</v>")
    )
    assert read(calculated).links[0].capacity_bps == 4 * 10**11


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * workbook.MAX_UNPACKED_BYTES, "too large once unpacked"),
        (lambda xml: b'<!DOCTYPE w [<!ENTITY e "x">]>' + xml, "entity declarations"),
        (
            lambda xml: xml.replace(b"</sheetData>", b'</sheetData><mergeCell ref="C2:XFD999999"/>'),
            "too large",
        ),
        (lambda xml: xml.replace(b'"D3"', b'"D9999999"'), "outside the sheet"),
        (lambda xml: xml.replace(b"</sheetData>", b"<row><c><v>1</v></c></row>" * 10**5), "too many links"),
        (lambda xml: xml[:-40], "damaged"),
    ],
)
def test_a_workbook_past_the_limits(read, change, message):
    with pytest.raises(InputError, match=message):
        read(repacked(by_openpyxl(WAN=CIRCUITS), change))


def test_no_damage_gives_a_traceback(read):
    data, refused = by_xlsxwriter(WAN=CIRCUITS), 0
    for at in range(4, len(data), 61):
        try:
            assert links_of(read(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])) == LINKS
        except InputError:
            refused += 1
    assert refused > 10
