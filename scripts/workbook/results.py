"""``write_workbook``: the sheets that fit a result, as a file."""

from __future__ import annotations

import numpy as np

from eciopf.cases.files import PathLike, atomic_write
from eciopf.cases.formats.xlsx import new_workbook
from eciopf.models import PowerFlow, Solution
from eciopf.models.studies.schedule.result import Schedule
from eciopf.models.studies.security.result import SecureSolution
from eciopf.scripts.output import RESULTS_MARK, check_workbook_path
from eciopf.scripts.workbook.outages import security_sheets
from eciopf.scripts.workbook.periods import schedule_sheets
from eciopf.scripts.workbook.sheets import add_sheet
from eciopf.scripts.workbook.solution import power_flow_sheets, solution_sheets

_SHEETS = {
    Solution: solution_sheets,
    PowerFlow: power_flow_sheets,
    SecureSolution: security_sheets,
    Schedule: schedule_sheets,
}


def write_workbook(
    result: Solution | PowerFlow | SecureSolution | Schedule, path: PathLike
) -> None:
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
    sheets = next((make for kind, make in _SHEETS.items() if isinstance(result, kind)), None)
    if sheets is None:
        raise TypeError(f"write_workbook needs a result, not a {type(result).__name__}")
    check_workbook_path(path)
    with (
        np.errstate(all="ignore"),
        atomic_write(path) as temporary,
        new_workbook(temporary, RESULTS_MARK) as workbook,
    ):
        for sheet in sheets(result):
            add_sheet(workbook, sheet)
