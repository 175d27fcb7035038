"""The one reader of tables: CSV as people save it, and xlsx."""

from loopwright.compose.tables.table import TableFile, read_table

__all__ = ["TableFile", "read_table"]
