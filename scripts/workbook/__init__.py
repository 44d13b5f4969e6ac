"""A result as an Excel workbook for an engineer to read, sort and filter."""

from eciopf.scripts.workbook.results import write_workbook

__all__ = ["write_workbook"]
