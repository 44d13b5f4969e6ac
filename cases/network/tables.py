"""A power network as typed columns, in MATPOWER's units and in the input's row order."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

# An optional column is one that MATPOWER lacks. While it is None, every row has its default.
_ZERO, _ONE, _NAN = {"default": 0.0}, {"default": 1.0}, {"default": math.nan}
_MINUS_ONE = {"default": -1.0}


@dataclass(eq=False, repr=False)
class Table:
    """Columns of equal length: MATPOWER's in its order, then optional ones (docs/formulation.md).

    ``extra`` holds the columns past the standard input ones (results, or a user's own).
    """

    extra: Floats | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        raise NotImplementedError

    def __repr__(self) -> str:
        names = (c.name for c in fields(self) if getattr(self, c.name) is not None)
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(names)}>"

    @classmethod
    def optional_names(cls) -> list[str]:
        """The names of the optional columns that this kind of table can have."""
        return [column.name for column in fields(cls) if "default" in column.metadata]

    def optional_columns(self) -> dict[str, Floats]:
        """The optional columns that are set, by name."""
        columns = {name: getattr(self, name) for name in self.optional_names()}
        return {name: column for name, column in columns.items() if column is not None}

    def optional(self, name: str) -> Floats:
        """An optional column, or its default for every row if it is not set."""
        column = getattr(self, name)
        if column is None:
            return np.full(len(self), self.__dataclass_fields__[name].metadata["default"])
        return column

    def copy(self) -> Self:
        """A table that shares no column with this one."""
        return copy.deepcopy(self)


@dataclass(eq=False, repr=False)
class Buses(Table):
    id: Ints
    type: Ints
    pd: Floats
    qd: Floats
    gs: Floats
    bs: Floats
    area: Floats
    vm: Floats
    va: Floats
    base_kv: Floats
    zone: Floats
    vmax: Floats
    vmin: Floats
    # The shares of the demand at 1 p.u. that draw a constant current, or are a constant impedance.
    pd_current: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    pd_impedance: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    qd_current: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    qd_impedance: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # The fixed generation that pd and qd are net of, and its own shares.
    pg_fixed: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    qg_fixed: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    pg_fixed_current: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    pg_fixed_impedance: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    qg_fixed_current: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    qg_fixed_impedance: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # The range of a switched shunt, as the whole of Bs. Uneven steps are a row of `bs_levels`.
    bs_min: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    bs_max: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    bs_step: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    bs_levels: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # The bus whose voltage the switched shunt keeps within a band.
    bs_bus: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    bs_vmin: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    bs_vmax: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # The voltage limits after an outage.
    vmin_emergency: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    vmax_emergency: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # Nonzero where the bus exists only in the model, as a transformer's star point does.
    internal: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # Nonzero where the bus has type 1 only because its units stand at a reactive limit.
    q_limited: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)

    def __len__(self) -> int:
        return len(self.id)


@dataclass(eq=False, repr=False)
class Generators(Table):
    bus: Ints
    pg: Floats
    qg: Floats
    qmax: Floats
    qmin: Floats
    vg: Floats
    mbase: Floats
    status: Floats
    pmax: Floats
    pmin: Floats
    pc1: Floats
    pc2: Floats
    qc1min: Floats
    qc1max: Floats
    qc2min: Floats
    qc2max: Floats
    ramp_agc: Floats
    ramp_10: Floats
    ramp_30: Floats
    ramp_q: Floats
    apf: Floats
    # The bus whose voltage the unit holds, and its weight among the buses that hold the same one.
    regulated_bus: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    q_share: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # Nonzero where, in a power flow, the unit injects its QG and holds no voltage.
    q_fixed: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # Nonzero where, while it runs, the unit holds its bus at VG in an OPF too.
    v_held: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # A fixed power factor, as Q/P, and a least power factor, as the largest |Q|/P.
    q_ratio: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    q_ratio_max: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # A unit with an energy_max is storage. Energies are in MWh, and self-discharge is per hour.
    energy_max: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    energy_min: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    energy_initial: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    charge_efficiency: Floats | None = field(default=None, kw_only=True, metadata=_ONE)
    discharge_efficiency: Floats | None = field(default=None, kw_only=True, metadata=_ONE)
    self_discharge: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(eq=False, repr=False)
class Branches(Table):
    from_bus: Ints
    to_bus: Ints
    r: Floats
    x: Floats
    b: Floats
    rate_a: Floats
    rate_b: Floats
    rate_c: Floats
    tap: Floats
    shift: Floats
    status: Floats
    angmin: Floats
    angmax: Floats
    # The conductance that goes with b, and what the to end sees in addition to r, x, g and b.
    g: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    r_asym: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    x_asym: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    g_asym: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    b_asym: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # Shunts on the bus side of the turns ratio, which are switched with the branch.
    g_from: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    b_from: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    g_to: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    b_to: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # Nonzero where the ratings limit the current, as MVA at 1 p.u.
    rates_current: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # The ranges within which the tap and the shift can be set.
    tap_min: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    tap_max: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    tap_step: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    shift_min: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    shift_max: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    shift_step: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # Nonzero where the tap changer is on the to winding: see ``taps``.
    tap_to_side: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # The bus whose voltage the tap keeps within a band, and +1 if a higher tap raises it.
    tap_bus: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    tap_vmin: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    tap_vmax: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    tap_direction: Floats | None = field(default=None, kw_only=True, metadata=_MINUS_ONE)
    # The band within which the phase shifter keeps the MW at the from end.
    shift_pmin: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    shift_pmax: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # The rating after an outage.
    rate_emergency: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    # A number that the legs of one transformer share.
    transformer: Floats | None = field(default=None, kw_only=True, metadata=_NAN)

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(eq=False, repr=False)
class DcLines(Table):
    from_bus: Ints
    to_bus: Ints
    status: Floats
    pf: Floats
    pt: Floats
    qf: Floats
    qt: Floats
    vf: Floats
    vt: Floats
    pmin: Floats
    pmax: Floats
    qminf: Floats
    qmaxf: Floats
    qmint: Floats
    qmaxt: Floats
    loss0: Floats
    loss1: Floats
    # Nonzero where, in a power flow, an end injects its QF or QT and holds no voltage.
    q_fixed_from: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    q_fixed_to: Floats | None = field(default=None, kw_only=True, metadata=_ZERO)
    # Each converter's limit on its apparent power, and on its current as MVA at 1 p.u.
    smax_from: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    smax_to: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    imax_from: Floats | None = field(default=None, kw_only=True, metadata=_NAN)
    imax_to: Floats | None = field(default=None, kw_only=True, metadata=_NAN)

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(eq=False)
class Costs:
    """Cost curves in $/h over MW or MVAr.

    A row of ``values`` holds ``count`` coefficients, highest degree first (POLYNOMIAL), or
    ``count`` points x1, y1, x2, y2, … (PIECEWISE).
    """

    model: Ints
    startup: Floats
    shutdown: Floats
    count: Ints
    values: Floats

    def __len__(self) -> int:
        return len(self.model)


@dataclass(eq=False, repr=False)
class Network:
    """A power network, in MATPOWER's tables and units. ``load_case`` makes one.

    Each column of a table is a NumPy array in the file's row order, such as ``network.bus.pd``,
    and may be edited. docs/case-files.md lists the columns.

    Attributes:
        base_mva: The base of per-unit values, in MVA.
        bus: The buses, with their loads, shunts and voltage limits.
        gen: The generators and dispatchable loads.
        branch: The lines, transformers and switches.
        dcline: The DC lines.
        gencost: A cost curve for each generator, then optionally as many for reactive power.
        dclinecost: A cost curve for each DC line.
        name: What messages and results call the case.
        extra_fields: The case's other fields, such as ``bus_name``.
        warnings: What the source holds and eciopf does not model, or found doubtful.
        raw_source: The RAW file that the case came from, so that writing keeps its records.
    """

    base_mva: float
    bus: Buses
    gen: Generators
    branch: Branches
    dcline: DcLines
    gencost: Costs | None = None
    dclinecost: Costs | None = None
    name: str = "case"
    extra_fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    raw_source: bytes | None = None

    def __repr__(self) -> str:
        counts = []
        for word, is_off in (
            ("buses", self.bus.type == ISOLATED),
            ("generators", self.gen.status <= 0),
            ("branches", self.branch.status <= 0),
            ("DC lines", self.dcline.status <= 0),
        ):
            off = f" ({np.count_nonzero(is_off):,} out of service)" * bool(is_off.any())
            counts += [f"{len(is_off):,} {word}{off}"] if len(is_off) else []
        load = self.bus.pd[self.bus.type != ISOLATED].sum()
        capacity = self.gen.pmax[self.gen.status > 0].clip(0).sum()
        notes = "; no costs" * (self.gencost is None) + "; see .warnings" * bool(self.warnings)
        totals = f"load {load:,.1f} MW, capacity {capacity:,.1f} MW"
        return f"<Network {self.name}: {', '.join(counts)}; {totals}{notes}>"

    def copy(self) -> Network:
        """Copy the network.

        Returns:
            A network that shares no data with this one.
        """
        return copy.deepcopy(self)
