"""Writing a workbook of any content, so that it is whole or an error says why not."""

from __future__ import annotations

import contextlib
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from eciopf.cases.formats.tabular.sources import require_openpyxl

if TYPE_CHECKING:
    from openpyxl import Workbook


@contextlib.contextmanager
def new_workbook(path: Path, mark: bytes = b"") -> Iterator[Workbook]:
    """A write-only workbook that is saved at the end.

    ``mark`` becomes the archive's comment, which any program drops that saves the workbook again.
    """
    workbook, content = require_openpyxl().Workbook(write_only=True), io.BytesIO()
    # On a full disk openpyxl leaves files open, and its XML library may raise anything or nothing.
    try:
        yield workbook
        workbook.save(content)
        with zipfile.ZipFile(content, "a") as archive:
            for part in archive.namelist():
                is_sheet = part.startswith("xl/worksheets/")
                if is_sheet and b"</worksheet>" not in archive.read(part)[-20:]:
                    raise OSError("one was cut short")
            if mark:
                archive.comment = mark
    except Exception as error:
        for sheet in workbook.worksheets:
            with contextlib.suppress(Exception):
                sheet.close()
        if not isinstance(error, OSError) and type(error).__name__ != "SerialisationError":
            raise
        cause = f"the sheets cannot be staged in the folder for temporary files ({error})"
        raise OSError(cause) from error
    path.write_bytes(content.getvalue())
