import re

import pytest

from dsdn_core.errors import InputError
from dsdn_core.units import DecimalMark
from tests.dsdn_topology import samples
from tests.dsdn_topology.samples import DEMANDS, SAVINGS, TABLE

HEADER = "source,target,rate (Mbit/s)\n"
FORMS = {
    "list": HEADER + "Zürich,010,1200.5\n010,NO,300\n",
    "units in cells": "From\tTo\tDemand\nzürich\t010\t1.2005G\n010\t no \t300 Mbps\nNO\tNO\t1G\n",
    "column of units": "src,dst,value,unit\nZürich,010,1.2005,Gbps\n010,NO,300,Mbit/s\n",
    "no header": "Zürich,010,1200.5M\n010,NO,300M,default\n",
    "repeats": "kbps,dst,src,note\n1200000,010,Zürich,x\n500,010,Zürich,\n3e5,NO,010,\n0,010,NO,\n",
    "german": "sep=;\nVerkehr, Mai;;\n;;\nSOURCE ;TARGET ;RATE [MBPS]\n"
    "Zürich;010;1.200,5\n;;\n010;NO;300\nTotal;;1.500,5\n",
    "row of units": ',"source","target","rate",\n,,,Mbit/s,\n'
    ',"Zürich","010","1,200.5",\n,"010","NO","300",\n',
    "matrix": "Mbps,Zürich,NO,010,Total\nZürich,-,,1200.5,1200.5\n010,0,300,x,300\nTotal,0,300,1200.5,\n",
    "titled matrix": "Busy hour, in Gbit/s\n\n;010;NO\nZürich;1,2005;\n010;;0,3\n",
    "matrix with units": ",010,NO,Remarks\n,Mbit/s,Mbit/s,\nZürich,1200.5,,busy\n010,,300,\n",
    "repetita": "DEMANDS 3\nlabel src dest bw\nd0 0 2 1200500\nd1 2 1 300000\nd2 1 1 7\n",
    "sndlib": samples.SNDLIB,
    "sndlib-xml": samples.SNDLIB_XML,
    "yaml": samples.YAML,
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_every_form_however_it_is_saved(read, text, save):
    network = read(TABLE, save(text))
    assert list(network.demand_rows()) == DEMANDS
    assert not any("--demand-unit" in note for note in network.notes)


@pytest.mark.parametrize("text", [samples.SNDLIB, samples.SNDLIB_XML, samples.YAML])
def test_a_topologys_own_demands_yield_to_a_file(read, text):
    assert list(read(text).demand_rows()) == DEMANDS
    assert list(read(text, HEADER + "NO,010,1").demand_rows()) == [("NO", "010", "default", 10**6)]


@pytest.mark.parametrize(
    "text",
    [
        "source,target,Class,Gbps\nNO,010, Realtime ,1\nNO,010,,2\n",
        "source,target,default (Gbps),realtime (Mbps),assured\nNO,010,2,1000,\n",
        "Realtime traffic (Gbps)\n,NO,010\nNO,,1\n\nDefault traffic\n,NO,010\nNO,,2\n",
        "Gbps,class,NO,010\nNO,realtime,,1\nNO,default,,2\n",
    ],
)
def test_classes(read, text):
    assert list(read(TABLE, text).demand_rows()) == [
        ("NO", "010", "realtime", 10**9),
        ("NO", "010", "default", 2 * 10**9),
    ]


@pytest.mark.parametrize(
    "text",
    [",a,b\na,,5\nb,7,\n", "a,b,5\nb,a,7\n", "source,target,rate\na,b,5\nb,a,7", "A,B,rate\na,b,5\nb,a,7"],
)
def test_routers_called_as_columns_are(read, text):
    network = read("source,target\na,b\n", text)
    assert list(network.demand_rows()) == [("a", "b", "default", 5), ("b", "a", "default", 7)]


def test_flags_say_what_the_file_does_not(read):
    text = "source;target;class;rate\nNO;010;gold;1.200\n"
    options = {"classes": ("gold", "bulk"), "decimal": DecimalMark.COMMA}
    assert "--demand-unit" in read(TABLE, text, **options).notes[-1]
    assert list(read(TABLE, text, demand_unit=1000, **options).demand_rows()) == [
        ("NO", "010", "gold", 1_200_000)
    ]


def test_a_site_is_a_target(read):
    network = read("routers: {a: , b: {site: west}}\nlinks: [[a, b]]\ndemands: [[a, 'site:west', 1G]]")
    assert list(network.demand_rows()) == [("a", "site:west", "default", 10**9)]


BAD = {
    "line 3: unknown router 'Zurich'; did you mean 'Zürich'?": HEADER + "NO,010,1\nZurich,010,1\n",
    "line 1: unknown router 'Zurich'": "Zurich,010,1\nNO,010,1\n",
    "line 1: unknown router 'Bern'": ",NO,010,Bern\nNO,0,1,2\n",
    "line 2: demand: the rate '-1' is negative": HEADER + "NO,010,-1\n",
    "line 2: demand: 'inf' is not a finite": HEADER + "NO,010,inf\n",
    "line 2: a cell holds the spreadsheet's error": HEADER + "NO,010,#DIV/0!\n",
    "line 2: demand: a rate is missing": HEADER + "NO,010,\n",
    "line 2: demand '1e20' is too large": HEADER + "NO,010,1e20\n",
    "line 2: demand: '1.200' is ambiguous": "source;target;rate\nNO;010;1.200\n",
    "line 2: 4 fields, but the header has 3": HEADER + "NO,010,1,5\n",
    "line 2: 4 fields, but the header has 3;": "source,target,rate,\nNO,010,1,5\n",
    "line 2: a quote is not closed": HEADER + 'NO,010,"1\n',
    "line 3: only 2 of 3 fields": ",NO,010\nNO,0,1\n010,1",
    "line 2: unknown class 'gold'": "source,target,class,rate\nNO,010,gold,1\n",
    "line 1: ambiguous: the columns 'rate' and 'Mbps'": "source,target,rate,Mbps\nNO,010,1,2\n",
    "line 2: this looks like a row of units, but 'kg'": "source,target,rate\n,,kg\nNO,010,1\n",
    "line 1: there are no rows": HEADER,
    "line 3: truncated: only 1 of the 2 rows": "DEMANDS 2\nlabel src dest bw\nd0 0 2 1\n",
    "line 4: more rows than the 1": "DEMANDS 1\nlabel src dest bw\nd0 0 2 1\nd1 0 1 1\n",
    "line 1: no demands found": "hello\n",
}


@pytest.mark.parametrize(("message", "content"), BAD.items(), ids=BAD)
def test_errors_name_the_place_and_the_cause(read, message, content):
    with pytest.raises(InputError, match=f"demands, {re.escape(message)}"):
        read(TABLE, content)


@pytest.mark.parametrize("text", list(FORMS.values())[:11], ids=list(FORMS)[:11])
def test_no_cut_or_slip_gives_a_traceback(read, text):
    refused = 0
    for at in range(0, len(text), 2):
        for damaged in (text[:at], text[:at] + '"-,;\0'[at % 5] + text[at:]):
            try:
                read(TABLE, damaged)
            except InputError as error:
                assert re.match(r".*demands, line \d+: \S", str(error))
                refused += 1
    assert refused > 10
