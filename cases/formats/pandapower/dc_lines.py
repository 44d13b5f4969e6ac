"""A net's DC lines as rows of MATPOWER's table, each from its sending end."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower.pypower import idx_bus

from eciopf.cases.formats.pandapower.conversion import Conversion
from eciopf.cases.formats.pandapower.working_copy import marked, named, numbers
from eciopf.cases.network import ISOLATED, Floats
from eciopf.cases.network.topology import Mask


def runs_backwards(lines: pd.DataFrame) -> Mask:
    """pandapower lets a line send power one way only: backwards unless ``p_mw`` is above 0."""
    return ~(numbers(lines, "p_mw") > 0)


def dc_losses(conversion: Conversion) -> tuple[Floats, Floats]:
    """MATPOWER's LOSS0 and LOSS1.

    ``loss_percent`` is a share of the power sent in ``runpp``, and of that received in ``runopp``.
    """
    lines = conversion.net.dcline
    fixed, share = numbers(lines, "loss_mw"), numbers(lines, "loss_percent") / 100
    divisor = 1 + share if conversion.purpose == "opf" else 1.0
    return fixed / divisor, share / divisor


def dc_line_matrix(conversion: Conversion, warnings: list[str]) -> Floats:
    net, lines = conversion.net, conversion.net.dcline
    backwards = runs_backwards(lines)

    def by_end(column: str, default: float = np.nan) -> tuple[Floats, Floats]:
        start, end = (numbers(lines, column.format(side), default) for side in ("from", "to"))
        return np.where(backwards, end, start), np.where(backwards, start, end)

    ends = by_end("{}_bus")
    is_dead = conversion.bus[conversion.bus_rows[: len(net.bus)], idx_bus.BUS_TYPE] == ISOLATED
    dead_ends = np.isin(ends, net.bus.index[is_dead])
    on = marked(lines, "in_service")
    if (stranded := on & (dead_ends.sum(axis=0) == 1)).any():
        warnings.append(
            f"{named('dcline', lines.index[stranded])} has an end without supply and carries "
            "nothing; pandapower keeps the power at its other end"
        )
    loss0, loss1 = dc_losses(conversion)
    if conversion.purpose == "opf" and (gaining := on & backwards & (loss1 != 0)).any():
        warnings.append(
            f"{named('dcline', lines.index[gaining])} runs from to_bus to from_bus and loses "
            "loss_percent on the way; in runopp it gains as much"
        )
    scaled = on & (loss0 != 0) & (net.sn_mva != 1)
    if conversion.purpose == "opf" and scaled.any():
        warnings.append(
            f"{named('dcline', lines.index[scaled])} loses loss_mw; in runopp it loses that many "
            "times sn_mva"
        )
    sent, zeros = np.abs(numbers(lines, "p_mw")), np.zeros(len(lines))
    if conversion.purpose != "opf" and net.user_pf_options.get("enforce_p_lims"):
        most = numbers(lines, "max_p_mw", np.inf)
        if (cut := on & (sent > most) & ((loss0 != 0) | (loss1 != 0))).any():
            warnings.append(
                f"{named('dcline', lines.index[cut])} is cut to max_p_mw and keeps its losses; "
                "runpp cuts each end by itself"
            )
        sent = np.minimum(sent, most)
    q_min, q_max = by_end("min_q_{}_mvar", -np.inf), by_end("max_q_{}_mvar", np.inf)
    flows = (sent, (1 - loss1) * sent - loss0, zeros, zeros)
    # The least that a line can send is its fixed loss, since neither end's power may turn round.
    p_limits = (loss0 / (1 - loss1), numbers(lines, "max_p_mw", np.inf))
    q_limits = (q_min[0], q_max[0], q_min[1], q_max[1])
    status = on & ~dead_ends.any(axis=0)
    return np.column_stack(
        [*ends, status, *flows, *by_end("vm_{}_pu"), *p_limits, *q_limits, loss0, loss1]
    )
