"""From bytes to cells, and back: text, workbooks, Parquet, GraphML and OED.

Reading starts at `sources.open_cells`, and every format of table ends as a `grid.Cells`:

    places, archives   what a source may be; reading and unpacking its bytes
    text               CSV and other delimited text
    parquet            one Parquet file, or a folder of parts
    workbook, sheets   choosing a workbook's reader and its sheet; what those readers share
    xlsx               xlsx, with `number_formats` for what a cell's format says of its value
    xls                xls, likewise
    other_workbooks    xlsb and ods
    header_rows        finding the header among titles and rows of units
    oed                Open Exposure Data's account files, with `oed_coverages` for sublimits

`graphml` and `gml` give a NetworkX graph instead. For writing, `output` takes a whole table, `sink`
takes one that arrives in chunks, and `xlsx_writer` makes a workbook for either.
"""
