"""A case's bus admittance matrix and its DC distribution factors, with labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from eciopf.cases.errors import CaseError
from eciopf.cases.extras import require
from eciopf.cases.loading import CaseLike, load_case
from eciopf.cases.network import Floats, Ints, Network, admittance
from eciopf.cases.network.factors import DcFlow
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.lookup import ElementIndex
from eciopf.cases.network.topology import bus_positions, in_service, topology

# Bus numbers or branch rows from 1, or the elements' names.
Elements: TypeAlias = int | str | Iterable[int | str] | None
_MOST_ENTRIES = 2**30  # 8 GiB


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A matrix that knows the buses or the branches of its rows and columns.

    Attributes:
        values: The entries, as a NumPy array or a SciPy sparse array.
        rows: The bus number, or the branch's row in the case from 1, of each row.
        columns: The same for each column.
        kinds: What the rows and the columns are, such as ``("branch", "bus")``.
    """

    values: Floats | sparse.csr_array
    rows: Ints
    columns: Ints
    kinds: tuple[str, str]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return len(self.rows), len(self.columns)

    def at(self, row: int, column: int) -> complex:
        """One entry.

        Args:
            row: A label from ``rows``.
            column: A label from ``columns``.

        Returns:
            The entry, which is real except in an admittance matrix.

        Raises:
            KeyError: The matrix has no such row or column.
        """
        places = np.flatnonzero(self.rows == row), np.flatnonzero(self.columns == column)
        for found, kind, label in zip(places, self.kinds, (row, column), strict=True):
            if not len(found):
                raise KeyError(f"the matrix does not hold {kind} {label}")
        return self.values[places[0][0], places[1][0]].item()

    def to_pandas(self) -> Any:
        """The matrix as a dense DataFrame.

        Returns:
            A frame with the labels as its index and its columns.

        Raises:
            ImportError: pandas is not installed.
        """
        pandas = require("pandas", package="pandas", extra="tables", purpose="to_pandas")
        frame = pandas.DataFrame(np.asarray(self), self.rows, self.columns)
        return frame.rename_axis(index=self.kinds[0], columns=self.kinds[1])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        dense = self.values if isinstance(self.values, np.ndarray) else self.values.toarray()
        return np.array(dense, dtype) if copy else np.asarray(dense, dtype)


def ptdf(
    case: CaseLike,
    branches: Elements = None,
    buses: Elements = None,
    *,
    slack: int | str | Mapping[Any, float] | None = None,
) -> LabelledMatrix:
    """The power transfer distribution factors of MATPOWER's DC model.

    Args:
        case: Whatever ``load_case`` takes.
        branches: The rows to compute: branches by their row from 1, or by name. By default, all.
        buses: The columns to compute: buses by number or by name. By default, all.
        slack: The bus that takes the power out, or a weight for each of several. An island
            without one has its reference bus.

    Returns:
        The MW that flow into each branch at its from end, per MW that is fed in at each bus.

    Raises:
        CaseError: The case, an element or a weight is not valid, or the matrix is too large.
    """
    network = load_case(case, purpose="power_flow")
    rows, columns = _rows_of(network, "branch", branches), _rows_of(network, "bus", buses)
    _check_size(rows, columns)
    weights = None if slack is None else _slack_weights(network, slack)
    factors = DcFlow(network).transfer_factors(rows, columns, weights)
    return LabelledMatrix(factors, rows + 1, network.bus.id[columns], ("branch", "bus"))


def lodf(case: CaseLike, branches: Elements = None, outages: Elements = None) -> LabelledMatrix:
    """The line outage distribution factors of MATPOWER's DC model.

    Args:
        case: Whatever ``load_case`` takes.
        branches: The rows to compute: branches by their row from 1, or by name. By default, all.
        outages: The columns to compute: the branches that are lost. By default, all.

    Returns:
        The share of a lost branch's flow by which the flow in each branch rises. The column of a
        branch whose loss splits an island is NaN.

    Raises:
        CaseError: The case or a branch is not valid, or the matrix is too large.
    """
    network = load_case(case, purpose="power_flow")
    rows, columns = _rows_of(network, "branch", branches), _rows_of(network, "branch", outages)
    _check_size(rows, columns)
    factors = DcFlow(network).outage_factors(rows, columns)
    return LabelledMatrix(factors, rows + 1, columns + 1, ("branch", "outage"))


def bus_admittance(
    case: CaseLike, rows: Elements = None, columns: Elements = None
) -> LabelledMatrix:
    """The bus admittance matrix, with the shunts.

    Args:
        case: Whatever ``load_case`` takes.
        rows: Buses by number or by name. By default, all.
        columns: The same for the columns.

    Returns:
        The complex admittances in p.u., as a sparse array.

    Raises:
        CaseError: The case or a bus is not valid, or a branch in service has no impedance.
    """
    network = load_case(case, purpose="power_flow")
    for row in np.flatnonzero(admittance.ideal(network) & in_service(network).branch)[:1]:
        raise CaseError(
            f"{element_name(network, 'branch', row)} has no impedance, and so no admittance: "
            "give it a small reactance, or merge its buses"
        )
    first, second = _rows_of(network, "bus", rows), _rows_of(network, "bus", columns)
    matrix = admittance.bus_admittance(network)[first][:, second]
    return LabelledMatrix(matrix, network.bus.id[first], network.bus.id[second], ("bus", "bus"))


def _rows_of(network: Network, table: str, elements: Elements) -> Ints:
    """The 0-based rows of the table."""
    size = len(getattr(network, table))
    if elements is None:
        return np.arange(size)
    is_many = isinstance(elements, Iterable) and not isinstance(elements, str)
    listed: list[Any] = list(elements) if is_many else [elements]  # type: ignore[arg-type]
    index = ElementIndex(network) if any(isinstance(item, str) for item in listed) else None
    labels = network.bus.id if table == "bus" else 1 + np.arange(size)
    for place, item in enumerate(listed):
        if index is not None and isinstance(item, str):
            listed[place] = labels[index.find(item, table).row]
        elif not isinstance(item, Integral) or isinstance(item, bool):
            raise CaseError(f"a {table} is given by a whole number or by its name, not {item!r}")
        elif table == "branch" and not 1 <= int(item) <= size:
            raise CaseError(f"{network.name} has no branch {item}: its rows are 1 to {size}")
    numbers = np.array(listed, dtype=np.int64)
    return bus_positions(network, numbers) if table == "bus" else numbers - 1


def _slack_weights(network: Network, slack: int | str | Mapping[Any, float]) -> Floats:
    given = slack if isinstance(slack, Mapping) else {slack: 1.0}
    rows = _rows_of(network, "bus", given)
    weights = np.bincount(rows, list(given.values()), len(network.bus)).astype(float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise CaseError("the weights of the slack must be finite, not negative, and not all 0")
    for row in np.flatnonzero((weights > 0) & ~topology(network).bus_on)[:1]:
        raise CaseError(f"bus {network.bus.id[row]} is out of service, so it cannot be a slack")
    return weights


def _check_size(rows: Ints, columns: Ints) -> None:
    if (size := len(rows) * len(columns)) > _MOST_ENTRIES:
        raise CaseError(
            f"{len(rows)} × {len(columns)} factors would take {size / 2**27:.0f} GiB: "
            "ask for some of the rows or some of the columns at a time"
        )
