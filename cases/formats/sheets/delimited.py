"""Moved to ``eciopf.cases.formats.tabular``."""

from eciopf.cases.formats.tabular.cells import MAX_ROWS, cell_text, text_cell  # noqa: F401
