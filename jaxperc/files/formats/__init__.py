"""From bytes to cells, and back: text, workbooks, Parquet, GraphML and OED.

Reading starts at `sources.open_cells`, and every format of table ends as a `grid.Cells`:

    places, archives   what a source may be; reading and unpacking its bytes
    text               CSV and other delimited text
    parquet            one Parquet file, or a folder of parts
    workbook, sheets   choosing a workbook's reader and its sheet; what those readers share
    xlsx, xls          those two formats, with what a cell's format says of its value
    other_workbooks    xlsb and ods
    oed                Open Exposure Data's account files

`graphml` gives a NetworkX graph instead, from GraphML or GML. `output` writes a table, whole or in
chunks, and `xlsx_writer` makes a workbook for it.
"""
