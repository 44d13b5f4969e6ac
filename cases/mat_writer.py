"""Write a struct as a MAT-file that MATLAB and Octave load."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eciopf.cases.structs import cell_rows


def write_mat(struct: Mapping[str, Any], path: Path) -> None:
    """Save the struct as the variable ``mpc``."""
    from scipy.io import savemat

    with open(path, "wb") as file:
        savemat(file, {"mpc": _for_scipy(struct)}, long_field_names=True, do_compression=True)


def _for_scipy(value: Any) -> Any:
    """SciPy writes an array of objects as a cell array."""
    if isinstance(value, Mapping):
        return {field: _for_scipy(item) for field, item in value.items()}
    if not isinstance(value, list):
        return value
    rows = cell_rows(value)
    cells = np.empty((len(rows), len(rows[0]) if rows else 0), dtype=object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = _for_scipy(rows[i][j])
    return cells
