"""Files as other programs write them: workbooks, GraphML, Parquet and queries."""

import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose
from oracles import EXAMPLE

from jaxperc import InputError, price, read_network, read_risk


def sheet(path, rows, merged=(), mode="auto"):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        page = book.add_worksheet()
        for index, row in enumerate(rows):
            for place, cell in enumerate(row):
                page.write(index, place, *(cell if isinstance(cell, tuple) else [cell]))
        for cells, value in merged:
            page.merge_range(cells, value)
    return path


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("row", [["A", "=50*100"], ['="A"&1', 5000], ["A", "{=50*100}"]])
def test_a_formula_that_was_never_computed_is_refused(tmp_path, row, mode):
    path = sheet(tmp_path / "book.xlsx", [["policy_id", "deductible"], row], mode=mode)
    with pytest.raises(InputError, match=r"row 2, column .*no computed result: recalculate"):
        read_risk(path, set=EXAMPLE)


def test_formulas_with_results_in_unread_columns_or_in_a_total_do_no_harm(tmp_path):
    rows = [
        ["policy_id", "deductible", "note"],
        ["A", ("=50*100", None, 5000), "=1+1"],
        ["B", 0],
        ["Total", "=SUM(B2:B3)"],
    ]
    assert read_risk(sheet(tmp_path / "book.xlsx", rows), "A", set=EXAMPLE).deductible == 5000


def test_a_merged_cell_applies_to_all_that_it_covers(tmp_path):
    rows = [
        [],
        ["policy_id", "deductible", "limit", "aggregate_limit"],
        ["A"],
        ["B"],
        ["C"],
        [],
        [],
    ]
    merged = [("A1:D1", "Title"), ("B3:B4", 500), ("C4:D4", 9e3), ("B5:B6", 7), ("A7:D7", "Note")]
    path = sheet(tmp_path / "book.xlsx", rows, merged[:-1])
    a, b, c = (read_risk(path, name, set=EXAMPLE) for name in "ABC")
    assert (a.deductible, b.deductible, c.deductible) == (500, 500, 7)
    assert (b.limit, b.aggregate_limit, a.aggregate_limit) == (9e3, 9e3, None)


GRAPHML = """<graphml {space}>
<key id="p" {scope} attr.name="p" attr.type="double"><default>0.4</default></key>
<key id="c" {scope} attr.name="Cost Mean" attr.type="double"><default>70</default></key>
<key id="e" for="node" attr.name="note" attr.type="double"><default/></key>
<graph edgedefault="undirected"><node id="hub"/>
<node id="room" {folder}><graph edgedefault="undirected">
  <node id="a"><data key="c">5</data></node>
  <node id="shelf"><graph><node id="b"><data key="p">0.9</data></node></graph></node>
  <edge source="a" target="b"/></graph></node>
<edge source="hub" target="a"/></graph></graphml>"""


@pytest.mark.parametrize("folder", ["", 'yfiles.foldertype="group"', 'yfiles.foldertype="folder"'])
@pytest.mark.parametrize(
    ("scope", "space"), [('for="all"', 'xmlns="http://graphml.graphdrawing.org/xmlns"'), ("", "")]
)
def test_nested_graphs_and_defaults_for_all(tmp_path, folder, scope, space):
    (tmp_path / "net.graphml").write_text(GRAPHML.format(folder=folder, scope=scope, space=space))
    network = read_network(tmp_path / "net.graphml", "hub")
    assert (network.device, network.parent) == (("hub", "a", "b"), (None, "hub", "a"))
    assert_allclose([network.p, network.cost_mean], [[np.nan, 0.4, 0.9], [70, 5, 70]])


def test_a_binary_key_is_text(tmp_path):
    keys, wanted = (
        [b"007", "Café".encode(), uuid.UUID(int=2**127).bytes],
        ["007", "Café", "8" + "0" * 31],
    )
    pl.DataFrame({"policy_id": keys, "rate": [b"1", b"2", b"3"]}).write_parquet(tmp_path / "b.pq")
    for source in (tmp_path / "b.pq", pd.DataFrame({"policy_id": keys})):
        assert price(source, set=EXAMPLE).table["policy_id"].to_list() == wanted


def test_a_folder_of_parts_is_one_table(run):
    for period, rates in (("007", [1, 2]), ("2026%2F27", [3.5])):
        (folder := Path("book.parquet", f"period={period}")).mkdir(parents=True)
        part = pl.DataFrame({"policy_id": [*"ab"][: len(rates)], "rate": rates})
        part.write_parquet(folder / "part-0.snappy.parquet")
        (folder / ".part-0.crc").write_text("crc")
    Path("book.parquet/_SUCCESS").touch()
    table = price("book.parquet", set=EXAMPLE).table
    assert table["period"].to_list() == ["007", "007", "2026/27"]
    assert_allclose(table["loss_mean"] / table["loss_mean"][0], [1, 2, 3.5])
    with pytest.raises(InputError, match="a part of the input"):
        price("book.parquet", set=EXAMPLE, output="book.parquet/out.parquet")
    Path("book.parquet/notes.txt").write_text("hello")
    assert "notes.txt is not Parquet" in run("price", "book.parquet").err
    Path("book.parquet/_delta_log").mkdir()
    assert "Delta table" in run("price", "book.parquet").err


def test_a_query_is_evaluated_once(monkeypatch):
    monkeypatch.setattr("jaxperc.files.tables.table.CHUNK", 100)
    passes = []

    def shuffled(frame):
        passes.append(1)
        return frame.sample(fraction=1, shuffle=True, seed=len(passes))

    query = pl.LazyFrame({"policy_id": [f"F{index}" for index in range(450)]}).map_batches(shuffled)
    assert price(query, set=EXAMPLE).table["policy_id"].n_unique() == 450 and len(passes) == 1


def test_a_code_blocks_fences_are_no_policies(tmp_path):
    (tmp_path / "book.csv").write_text("```csv\npolicy_id,rate,Segmented\nA,1,yes\n```\n")
    assert price(tmp_path / "book.csv", set=EXAMPLE).table["policy_id"].to_list() == ["A"]
