"""Tables and networks in and out: the only place that knows of encodings and headers.

An insurer's file is read in three steps, with a folder for each:

    formats   bytes -> a grid of cells, with its headers and the notes around it
    cells     a header -> our name for its column and its unit; a cell -> a number or a date
    tables    columns of values -> checked policies, claims, causes, events and networks

Start at `tables.table`, which takes every table through the first two steps. Throughout, "our
name" for a column is the name that jaxperc knows it by, such as ``deductible``, whatever the file's
header says. A column's or a row's *place* is its position, counted from 0, while a row's *number*
is the one that the user sees in a spreadsheet.

A misread amount gives a wrong premium with no other sign. So where a file has two plausible
readings, the readers ask, and name the flags that settle it.
"""
