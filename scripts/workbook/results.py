"""``write_workbook``: the sheets that fit a result, as a file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eciopf import models
from eciopf.cases.files import PathLike, atomic_write
from eciopf.cases.formats.xlsx import new_workbook
from eciopf.scripts.output import RESULTS_MARK, check_workbook_path
from eciopf.scripts.workbook.sheets import Sheet, add_sheet
from eciopf.scripts.workbook.solution import power_flow_sheets, solution_sheets


def write_workbook(result: object, path: PathLike) -> None:
    """Write a result as an Excel workbook. That of a failed solve has its summary and remedies.

    Args:
        result: What ``solve_opf``, ``read_solution``, ``solve_power_flow``, ``solve_secure_opf``
            or ``solve_schedule`` returns.
        path: The ``.xlsx`` file. It may replace only a workbook of results that nobody has edited.

    Raises:
        CaseError: The file cannot be written, or another one is in its place.
        ImportError: openpyxl is not installed.
        TypeError: ``result`` is not such a result.
    """
    sheets = _sheets(result)
    check_workbook_path(path)
    with (
        np.errstate(all="ignore"),
        atomic_write(path) as temporary,
        new_workbook(temporary, RESULTS_MARK) as workbook,
    ):
        for sheet in sheets:
            add_sheet(workbook, sheet)


def _sheets(result: object) -> Iterator[Sheet]:
    """A study's modules are imported only for its own result."""
    if isinstance(result, models.Solution):
        return solution_sheets(result)
    if isinstance(result, models.PowerFlow):
        return power_flow_sheets(result)
    if isinstance(result, models.Schedule):
        from eciopf.scripts.workbook.periods import schedule_sheets

        return schedule_sheets(result)
    if isinstance(result, models.SecureSolution):
        from eciopf.scripts.workbook.outages import security_sheets

        return security_sheets(result)
    raise TypeError(f"write_workbook needs a result, not a {type(result).__name__}")
