"""Lines and switching devices."""

from __future__ import annotations

from eciopf.cases.formats.psse.grid import Element, Grid
from eciopf.cases.formats.psse.lexer import Record, parse_number

SELF_LOOP = "a branch from a bus to itself is left out"
END_SHUNTS = {"g_from": "GI", "b_from": "BI", "g_to": "GJ", "b_to": "BJ"}


def add_line(grid: Grid, record: Record, threshold: float, rating_sets: dict[str, Record]) -> None:
    """Add a line, or a switching device, which has no resistance and no shunts.

    PSS/E takes a pure reactance up to ``threshold`` for no impedance at all. Stored voltages that
    differ at the two ends show that the file's writer did not. Up to version 27, a line with a
    RATIO is a transformer.
    """
    start, end = grid.bus(record, "I"), grid.bus(record, "J")
    if start is end:
        grid.doubt(record, SELF_LOOP)
        return
    if parse_number(record.field("NAME")) is not None and "." in record.field("NAME"):
        raise record.error(
            f"NAME is the number {record.field('NAME')}, where versions up to 33 have a rating; "
            "is the version in the first line right?"
        )
    resistance = record.number("R", 0)
    reactance = record.number("X", None if "R" in record.columns else 1e-4)
    same_voltage = (start["VM"], start["VA"]) == (end["VM"], end["VA"])
    ratio, angle = record.number("RATIO", 0), record.number("ANGLE", 0)
    if resistance == 0 and abs(reactance) <= threshold and same_voltage and not (ratio or angle):
        reactance = 0.0
    # A switching device of status 2 is stuck closed.
    status = record.code("STAT", range(2 if "R" in record.columns else 3), 1)
    values = {
        "F_BUS": start["BUS_I"],
        "T_BUS": end["BUS_I"],
        "BR_R": resistance,
        "BR_X": reactance,
        "BR_B": record.number("B", 0),
        "BR_STATUS": min(status, 1),
        **ratings(_rating_set(grid, record, rating_sets)),
        **{column: record.number(name, 0) for column, name in END_SHUNTS.items()},
    }
    if ratio or angle:
        values |= {"TAP": record.positive("RATIO") if ratio else 1.0, "SHIFT": angle}
    # Some files of version 36 lack BP, and so have the length where MET should be.
    if record.number("BP", 0) and record.text("MET").isdigit():
        grid.doubt(record, "BP marks the line as bypassed, but it keeps its impedance")
    grid.tables["branch"].append(
        Element((record,), values, record.text("NAME"), record.text("CKT", "1"))
    )


def _rating_set(grid: Grid, record: Record, rating_sets: dict[str, Record]) -> Record:
    """The record that has a branch's ratings. In version 36, a switching device names a set."""
    name = record.text("RSETNAM").upper()
    if name and name not in rating_sets:
        if parse_number(record.field("RSETNAM")) is not None:
            raise record.error("RSETNAM is a number; is the version in the first line right?")
        grid.doubt(record, "RSETNAM names no rating set, so the device has no ratings")
    return rating_sets.get(name, record)


def ratings(record: Record) -> dict[str, float]:
    """The first three ratings of a line or a winding."""
    return {f"RATE_{letter}": record.number(f"RATE{k}", 0) for k, letter in enumerate("ABC", 1)}
