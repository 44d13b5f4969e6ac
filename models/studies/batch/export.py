"""The files that users read: Parquet tables and the summary."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from eciopf.cases import CaseError
from eciopf.cases.errors import quoted
from eciopf.cases.extras import require
from eciopf.cases.files import atomic_write
from eciopf.cases.formats.tabular.cells import text_cell
from eciopf.cases.network import Floats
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

    def texts(words: Iterable[str], each: int, rounds: int) -> Any:
        encoded = [word.encode() for word in words]
        lengths = np.tile(np.repeat(list(map(len, encoded)), each), rounds)
        ends = np.append(0, lengths).cumsum().astype(np.int32)
        text = b"".join(word * each for word in encoded) * rounds
        buffers = [None, arrow.py_buffer(ends), arrow.py_buffer(text)]
        return arrow.Array.from_buffers(arrow.string(), len(ends) - 1, buffers)

    columns = {"scenario": texts(names, len(next(iter(keys.values()))), 1)}
    for name, key in keys.items():
        is_text = key.dtype == object
        columns[name] = texts(key, 1, len(names)) if is_text else numbers(np.tile(key, len(names)))
    columns |= {name: numbers(matrix) for name, matrix in values.items()}
    # A column that every scenario repeats is small as a dictionary.
    repeated = [name for name, matrix in values.items() if _repeats(matrix)]
    table = arrow.Table.from_arrays(
        list(columns.values()), list(columns), metadata={"eciopf_batch_format": str(FORMAT)}
    )
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        parquet.write_table(
            table, file, use_dictionary=["scenario", *keys, *repeated], write_page_checksum=True
        )


def _repeats(matrix: Floats) -> bool:
    return len(matrix) > 1 and np.isclose(matrix[0], matrix[1], 0, 0, equal_nan=True).mean() > 0.9


def part_file(folder: Path, table: str, part: int) -> Path:
    return folder / f"{table}.parquet" / f"part-{part:08d}.parquet"


def _read(path: Path, columns: list[str] | None = None) -> Any:
    arrow, parquet = import_arrow()
    try:
        with open(path, "rb") as file:
            part = parquet.ParquetFile(
                file, page_checksum_verification=True, read_dictionary=["scenario"]
            )
            return part.read(columns, use_threads=False)
    except (OSError, ValueError, KeyError, arrow.ArrowException) as error:
        raise CaseError(
            f"{path} is missing or damaged: repeat the command that made its folder"
        ) from error


def scenarios_in(path: Path) -> frozenset[str]:
    return frozenset(_read(path, ["scenario"])["scenario"].unique().to_pylist())


def read_part(path: Path, scenario: str) -> Columns:
    """One scenario's rows of a part."""
    table = _read(path)
    names = table["scenario"].combine_chunks()
    listed = names.dictionary.to_pylist()
    if scenario not in listed:
        raise CaseError(f"{path} lacks {quoted(scenario)}: repeat the command that made its folder")
    rows = names.indices.to_numpy() == listed.index(scenario)
    return {name: table[name].to_numpy()[rows] for name in table.column_names[1:]}


def is_whole(path: Path, rows: int, columns: list[str]) -> bool:
    """Whether a part can be read to its end, and has the rows and the columns that it should."""
    try:
        table = _read(path)
    except CaseError:
        return False
    return bool(table.num_rows == rows and table.column_names == columns)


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
