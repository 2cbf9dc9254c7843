"""Positions from a file, a data frame or decoded JSON.

`formats.py` finds the table, and `columns.py` what its columns mean. `amounts.py` and `times.py`
read their cells, and `holdings.py` puts them together.
"""

from .holdings import Holdings, open_positions, parse_positions, read_positions, rows_of_records

__all__ = ["Holdings", "open_positions", "parse_positions", "read_positions", "rows_of_records"]
