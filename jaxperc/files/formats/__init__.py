"""From bytes to cells, and back: text, workbooks, Parquet, GraphML and OED."""
