"""The files that users read: Parquet tables and the summary."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from eciopf.cases.extras import require
from eciopf.cases.files import atomic_write
from eciopf.cases.formats.tabular.cells import text_cell
from eciopf.models.results.solution_fields import Columns
from eciopf.models.studies.batch.outcome import Outcome
from eciopf.models.studies.batch.scenarios import Scenarios

FORMAT = 1
_SUMMARY_NUMBERS = ("objective", "iterations", "max_violation", "losses", "seconds")


def import_arrow() -> tuple[Any, Any]:
    arrow, parquet = (
        require(module, package="pyarrow", extra="batch", purpose="A batch")
        for module in ("pyarrow", "pyarrow.parquet")
    )
    return arrow, parquet


def write_table(path: Path, names: list[str], keys: Columns, values: Columns) -> None:
    """A row for each scenario and element. ``values`` are matrices of scenarios by elements."""
    arrow, parquet = import_arrow()

    # Arrays are made from buffers, because ``pyarrow.array`` would import pandas.
    def numbers(column: Any) -> Any:
        flat = np.ascontiguousarray(column).ravel()
        kind = arrow.from_numpy_dtype(flat.dtype)
        return arrow.Array.from_buffers(kind, len(flat), [None, arrow.py_buffer(flat)])

    elements = len(next(iter(keys.values())))
    encoded = [name.encode() for name in names]
    lengths = np.repeat(list(map(len, encoded)), elements)
    ends = np.append(0, lengths).cumsum().astype(np.int32)
    text = b"".join(name * elements for name in encoded)
    buffers = [None, arrow.py_buffer(ends), arrow.py_buffer(text)]
    columns = {"scenario": arrow.Array.from_buffers(arrow.string(), len(ends) - 1, buffers)}
    columns |= {name: numbers(np.tile(key, len(names))) for name, key in keys.items()}
    columns |= {name: numbers(matrix) for name, matrix in values.items()}
    table = arrow.Table.from_arrays(
        list(columns.values()), list(columns), metadata={"eciopf_batch_format": str(FORMAT)}
    )
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        parquet.write_table(
            table, file, use_dictionary=["scenario", *keys], write_page_checksum=True
        )


def is_whole(path: Path, rows: int, columns: list[str]) -> bool:
    """Whether a part can be read to its end, and has the rows and the columns that it should."""
    arrow, parquet = import_arrow()
    try:
        with open(path, "rb") as file:
            table = parquet.ParquetFile(file, page_checksum_verification=True).read(
                use_threads=False
            )
        return table.num_rows == rows and table.column_names == columns
    except (OSError, ValueError, arrow.ArrowException):
        return False


def write_summary(path: Path, scenarios: Scenarios, outcomes: Iterable[Outcome]) -> None:
    with atomic_write(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as f:
        writer = csv.writer(f)
        writer.writerow(
            ["scenario", "status", *_SUMMARY_NUMBERS, *scenarios.detail_names, "message"]
        )
        writer.writerows(
            [
                text_cell(scenarios.name(outcome.position)),
                outcome.status,
                *(getattr(outcome, name) for name in _SUMMARY_NUMBERS),
                *scenarios.details(outcome.position),
                text_cell(outcome.message),
            ]
            for outcome in outcomes
        )
