"""Reading data as people save it: tables in CSV or xlsx, and the elements of XML."""

from loopwright.compose.tables.table import read_table

__all__ = ["read_table"]
