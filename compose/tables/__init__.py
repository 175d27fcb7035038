"""The one reader of tables: CSV as people save it, and xlsx."""

from loopwright.compose.tables.table import read_table

__all__ = ["read_table"]
