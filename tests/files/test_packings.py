"""One table in every format that is read, and what a workbook's formats say of its cells."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

from jaxperc import InputError, read_network

BOOK = "schedules/book.csv"


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.fixture
def saved(tmp_path):
    def call(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return call


@pytest.mark.parametrize(
    "name",
    [
        "schedules/sas_dates.csv",
        "schedules/book.csv.gz",
        "schedules/book.csv.zip",
        "workbooks/strict.xlsx",
        "workbooks/emptyfill.xlsx",
    ],
)
def test_the_same_book(understood, name):
    assert understood(name).policies == understood(BOOK).policies


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda x: zipped({"a/b": x, "__MACOSX/b": "?"})],
)
def test_compressed_files(understood, cases, saved, pack, monkeypatch):
    for name in (BOOK, "workbooks/strict.xlsx"):
        packed = pack((cases / name).read_bytes())
        assert understood(saved(packed)).policies == understood(BOOK).policies
    assert len(read_network(saved(pack((cases / "networks/bare.gml").read_bytes()))).device) == 3
    with pytest.raises(InputError, match="damaged"):
        understood(saved(packed[:-30]))
    monkeypatch.setattr("jaxperc.files.formats.archives.MAX_UNPACKED", 100)
    with pytest.raises(InputError, match="unpacks to more"):
        understood(saved(packed))


def test_a_zip_of_two_files_is_refused(understood, saved):
    with pytest.raises(InputError, match="holds 'a', 'b'"):
        understood(saved(zipped({"a": "policy_id", "b": "policy_id"})))


def xlsb(rows):
    """The fewest records of [MS-XLSB] that make a workbook."""

    def record(kind, body=b""):
        head = bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
        return head + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    cells = b""
    for index, row in enumerate(rows):
        cells += record(0, struct.pack("<I13x", index))
        for place, x in enumerate(row):
            kind, value = (6, text(x)) if isinstance(x, str) else (5, struct.pack("<d", x))
            cells += b"" if x == "" else record(kind, struct.pack("<I4x", place) + value)
    size = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1))
    sheet = record(156, struct.pack("<2I", 0, 1) + text("rId1") + text("Book"))
    link = '<Relationships><Relationship Id="rId1" Target="{}" Type="{}"/></Relationships>'
    types = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": link.format("xl/workbook.bin", types + "officeDocument"),
            "xl/_rels/workbook.bin.rels": link.format("worksheets/sheet1.bin", types + "worksheet"),
            "xl/workbook.bin": record(131)
            + record(143)
            + sheet
            + record(144)
            + record(157, bytes(26))
            + record(132),
            "xl/worksheets/sheet1.bin": record(129)
            + size
            + record(145)
            + cells
            + record(146)
            + record(130),
        }
    )


def test_xls_ods_and_xlsb(understood, saved):
    binary = saved(xlsb([["Policy No", "Retention", "Limit"], ["A", 1e4, 1e5]]))
    for name in ("workbooks/book.xls", "workbooks/book.ods", binary):
        table = understood(name).policies
        assert (table["deductible"][0], table["limit"][0]) == (1e4, 1e5)


def test_what_xlsb_cannot_show_is_said(understood, saved):
    with pytest.raises(InputError, match="--scale rate=1 "):
        understood(saved(xlsb([["Policy No", "Rate (%)"], ["A", 0.05]])))


def ods(cases, rows):
    with zipfile.ZipFile(cases / "workbooks/book.ods") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    before = files["content.xml"].decode().partition("<table:table-row>")[0]
    body = "".join(
        "<table:table-row>"
        + "".join(
            f"<table:table-cell {x}/>"
            if "=" in x
            else f"<table:table-cell><text:p>{x}</text:p></table:table-cell>"
            for x in row
        )
        + "</table:table-row>"
        for row in rows
    )
    after = "</table:table></office:spreadsheet></office:body></office:document-content>"
    return zipped(files | {"content.xml": before + body + after})


@pytest.mark.parametrize(("value", "text"), [(25, "25k"), (25e6, "25,000"), (25e6, "25,000,000")])
def test_an_ods_cell_is_scaled_as_it_is_shown(understood, saved, cases, value, text):
    cell = f'office:value-type="float" office:value="{value}"><text:p>{text}</text:p'
    book = ods(cases, [["Limit ($000)"], [cell + "></table:table-cell><table:table-cell"]])
    wanted = {"25k": 25e3, "25,000": 25e6, "25,000,000": 25e9}
    assert understood(saved(book)).policies["limit"] == [wanted[text]]


def test_an_ods_cell_keeps_its_currency_its_percent_and_its_span(understood, saved, cases):
    euros = 'office:value-type="currency" office:currency="EUR" office:value="100"'
    part = 'office:value-type="percentage" office:value="0.05" table:number-rows-spanned="2"'
    book = ods(cases, [["Policy No", "Limit", "Rate (%)"], ["A", euros, part], ["B", "$7"]])
    table = understood(saved(book), exchange={"EUR": 2}, columns={"rate": "Rate (%)"}).policies
    assert (table["limit"], table["rate"]) == ([200, 7], [0.05, 0.05])
    with pytest.raises(InputError, match="16,384 columns"):
        understood(saved(ods(cases, [[euros + ' table:number-columns-repeated="1000000000"']])))


@pytest.mark.parametrize(
    ("name", "codes"),
    [("locale", "USD AUD MXN ZAR HUF SAR TRY"), ("yuan", "CNY JPY"), ("kr", "NOK SEK")],
)
def test_a_formats_locale_is_its_currency(understood, name, codes):
    rates = {code: index + 2 for index, code in enumerate(codes.split())}
    table = understood(f"workbooks/cur_{name}.xlsx", exchange=rates).policies
    assert table["limit"] == [20000 * rate for rate in rates.values()]


def formatted(path, header, value, number_format, far=0):
    with xlsxwriter.Workbook(path) as book:
        sheet, style = book.add_worksheet(), book.add_format({"num_format": number_format})
        sheet.write_row(0, 0, ["policy_id", header])
        for row in range(1, far + 2):
            sheet.write_row(row, 0, [f"P{row}", value], style)
            sheet.write_blank(row, 16383 if far else 2, None, style)
    return path


@pytest.mark.parametrize(
    ("header", "value", "number_format"),
    [
        ("Limit", 25, '0"k"'),
        ("Limit", 25, '0" TEUR"'),
        ("Limit ($000)", 25000, "#,##0,"),
        ("Limit", 25000, '$0.00,,"M"'),
        ("Limit", 25000, '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_)'),
        ("Limit", 25000, "[$-409]#,##0"),
    ],
)
def test_a_formats_scale(understood, tmp_path, header, value, number_format):
    path = formatted(tmp_path / "book.xlsx", header, value, number_format)
    assert understood(path).policies["limit"] == [25000]


def test_an_unknown_currency_is_asked_about_only_in_the_sheet_that_is_read(understood, tmp_path):
    def saved_with(number_format):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
            book.add_worksheet().write("D9", 5, book.add_format({"num_format": "[$Q-100A]0"}))
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["policy_id", "limit"])
            sheet.write_column(1, 0, ["A", "B"])
            sheet.write_column(1, 1, [7, 8], book.add_format({"num_format": number_format}))
        return tmp_path / "book.xlsx"

    assert understood(saved_with("0.0")).policies["limit"] == [7, 8]
    understood(saved_with("[$Q-100A]0"), asks=r"^[^\n]*cell B2: the currency of [^\n]*$")


def test_formatted_blanks_far_away_are_not_cells(understood, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxperc.files.formats.grid.MAX_CELLS", 1000)
    assert (
        len(understood(formatted(tmp_path / "book.xlsx", "Limit", 9, "0.0", 99)).policies["limit"])
        == 100
    )


def test_units_signs_days_and_line_ends(understood):
    above = understood("workbooks/units_above.xlsx").policies
    assert (above["deductible"], above["limit"]) == ([1e4], [1e5])
    drawn = understood("workbooks/pct_literal.xlsx", columns={"rate": "rate (%)"}).policies
    assert (drawn["rate"], drawn["share"]) == ([0.05, 0.05], [0.01, 0.5])
    starts = understood("workbooks/d1904.xlsx").policies["start_date"]
    assert starts == [dt.date(2025, 1, 1), dt.date(2026, 1, 1)]
    wrapped = understood("workbooks/crlf.xlsx").policies
    assert (wrapped["policy_id"], wrapped["limit"]) == (["a"], [10000])


def test_a_folder_follows_links_and_refuses_bad_ones(understood, tmp_path):
    folder, apart = tmp_path / "book", tmp_path / "elsewhere"
    for place in (folder / "period=2025", apart):
        place.mkdir(parents=True)
        pl.DataFrame({"policy_id": ["A"]}).write_parquet(place / "part.parquet")
    (folder / "period=2026").symlink_to(apart)
    assert understood(folder).policies["period"] == ["2025", "2026"]
    for target, words in (
        (apart, "count twice"),
        (folder, "count twice"),
        (apart / "no", "nothing"),
    ):
        (folder / "period=2027").symlink_to(target)
        with pytest.raises(InputError, match=words):
            understood(folder)
        (folder / "period=2027").unlink()


@pytest.mark.parametrize("mixed", [False, True])
def test_a_folder_of_many_parts_keeps_their_order(understood, tmp_path, mixed):
    count = 200 if mixed else 2000
    for part in range(count):
        limit = part + 1.0 if mixed and part % 2 else part + 1
        pl.DataFrame({"limit": [limit]}).write_parquet(tmp_path / f"{part:04}.parquet")
    assert understood(tmp_path).policies["limit"] == list(range(1, count + 1))


def test_networks_as_other_programs_write_them(cases):
    folder = cases / "networks"
    written = read_network(folder / "exp.gml", "a")
    assert_allclose([written.p[1], written.cost_mean[1]], [1e-5, 2e6])
    assert np.isnan(written.cost_mean[0])
    assert read_network(folder / "group.gml").device == ("a", "b")
    assert read_network(folder / "bare.gml").parent == (None, "A", "A")
    assert read_network(folder / "cyto.graphml", "fw").parent == (None, "fw", "sw")
    with pytest.raises(InputError, match="ends at 'C'"):
        read_network(folder / "typo.graphml")
