"""The one reader of tables, however they were saved and laid out.

`read.read_table` opens a file as a `table.Table`. `series.find_series` picks out the columns that
hold a quantity, and `grid.Grid` lays their rows out in an array. A long table's rows go there a
block at a time.
"""
