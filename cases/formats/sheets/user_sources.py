"""Moved to ``eciopf.cases.formats.tabular``."""

from eciopf.cases.formats.tabular import TableLike  # noqa: F401
