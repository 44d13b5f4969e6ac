"""Find what a user has added to a case's sheets that is not data, and so is not written back."""

from __future__ import annotations

from collections.abc import Mapping

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.sheets.names import INFO, OTHER_FIELDS, TABLES, key_of, standard_name
from eciopf.cases.formats.sheets.reader import Opener, extra_field
from eciopf.cases.formats.sheets.tables import SheetTable, is_number
from eciopf.cases.formats.tabular.cells import is_blank
from eciopf.cases.formats.tabular.sheet import Sheet
from eciopf.cases.network.origin import Origin


def notes_in_sheets(openers: Mapping[str, Opener]) -> list[str]:
    """The words for each sheet that is the user's own, or that has titles or remarks."""
    found = []
    for name, opener in openers.items():
        try:
            if _has_remarks(name, opener()):
                found.append(f"the remarks in {quoted(name)}")
        except CaseError:
            found.append(f"the sheet {quoted(name)}")
    return found


def _has_remarks(name: str, sheet: Sheet) -> bool:
    standard = standard_name(name)
    if standard in TABLES:
        return len(sheet.rows) > len(SheetTable(standard, sheet, Origin(name)).rows) + 1
    if standard == INFO:
        rows = ([cell for cell in row.cells if not is_blank(cell)] for row in sheet.rows)
        return not all(_is_setting(sheet, cells) for cells in rows)
    if standard == OTHER_FIELDS or not sheet.rows:
        return False
    return len(sheet.rows) > len(extra_field(name, sheet)[0]) + 1


def _is_setting(sheet: Sheet, cells: list[str | float]) -> bool:
    return (len(cells) == 2 and is_number(sheet, cells[1])) or [*map(key_of, cells)] == ["INFO"]
