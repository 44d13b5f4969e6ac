"""Moved to ``eciopf.cases.formats.tabular``."""

from eciopf.cases.formats.tabular import SHARE, Column, Record, TableLike, UserTable  # noqa: F401
