"""What becomes of every field of PSS/E's files. docs/psse-fields.md shows this table.

The tests change each field in a file, and check that it acts as its entry says.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

from eciopf.cases.formats.psse.layouts import OWNERS, SHUNT_BLOCKS


class Fields(NamedTuple):
    """Fields that are treated alike.

    With ``unset``, any other value draws the text as its warning. The other warnings depend on
    more than one field, and are given where the record is read.
    """

    names: str
    use: Literal["modelled", "irrelevant", "warning"]
    text: str
    unset: tuple[float, ...] = ()


def _modelled(names: str, text: str) -> Fields:
    return Fields(names, "modelled", text)


def _irrelevant(names: str, text: str) -> Fields:
    return Fields(names, "irrelevant", text)


def _warning(names: str, text: str, *unset: float) -> Fields:
    return Fields(names, "warning", text, unset)


_LABELS = "labels, which no study uses"
_NODE = "a node of a substation, whose data draw their own warning"
_RATINGS = _modelled("RATE1 RATE2 RATE3", "RATE_A, RATE_B and RATE_C")
_MORE_RATINGS = _irrelevant(
    " ".join(f"RATE{k}" for k in range(4, 13)), "further ratings, which no study can select"
)
_COMPENSATION = _warning("CR CX", "load drop compensation is left out of the tap's control", 0)
_SHARE = _warning("RMPCT", "a share of the MVAr is modelled only for generators", 0, 100)

RAW_FIELDS = {
    "first line": [
        _modelled("SBASE REV", "the MVA base and the version"),
        _warning("IC", "changes to another case are read as a whole case"),
        _warning("XFRRAT NXFRAT", "ratings are currents only with `--flow-limit current`"),
        _irrelevant("BASFRQ", "the frequency, which the per-unit values already hold"),
    ],
    "bus": [
        _modelled("I NAME BASKV IDE AREA ZONE VM VA", "the bus and its stored voltage"),
        _modelled("NVHI NVLO EVHI EVLO", "the normal and the emergency voltage limits"),
        _modelled("GL BL PL QL", "the shunt up to version 30, and the load in version 23"),
        _irrelevant("OWNER", _LABELS),
    ],
    "load": [
        _modelled("I ID STAT NAME", "the load"),
        _modelled("PL QL IP IQ YP YQ", "demand of constant power, current and admittance"),
        _modelled("DGENP DGENQ DGENF", "fixed generation"),
        _warning("SCALE", "0 makes a negative load fixed generation; any other load is scaled"),
        _warning("AREA", "a load counts in the area of its bus"),
        _irrelevant("ZONE OWNER INTRPT TYPE", _LABELS),
    ],
    "fixed shunt": [
        _modelled("I STAT GL BL", "a part of the bus's GS and BS"),
        _irrelevant("ID NAME", _LABELS),
    ],
    "generator": [
        _modelled("I ID NAME STAT MBASE PG QG VS", "the unit and its set points"),
        _modelled("PT PB QT QB", "its limits"),
        _modelled("IREG RMPCT", "the bus that the plant holds, and its share of the MVAr"),
        _modelled("WMOD WPF", "a least power factor (2), a fixed one (3), or a fixed MVAr (4)"),
        _warning("BASLOD", "a base-load unit takes its share of a lost unit's MW too", 0),
        _warning("DROOPNAME", "voltage droop is not modelled: the unit holds VS", 0),
        _irrelevant("ZR ZX RT XT GTAP", "impedances for faults and dynamics, not for a power flow"),
        _irrelevant("NREG", _NODE),
        _irrelevant(OWNERS, _LABELS),
    ],
    "rating set": [
        _modelled("NAME", "what a switching device calls the set"),
        _RATINGS,
        _MORE_RATINGS,
        _irrelevant("DESCRIPTION", _LABELS),
    ],
    "branch": [
        _modelled("I J CKT NAME STAT R X B GI BI GJ BJ", "the line and the shunts of its ends"),
        _modelled("RATIO ANGLE", "a transformer, up to version 27"),
        _RATINGS,
        _warning("BP", "a bypassed line keeps its impedance"),
        _MORE_RATINGS,
        _irrelevant(f"MET LEN {OWNERS}", _LABELS),
    ],
    "switching device": [
        _modelled("I J CKT NAME STAT X", "a branch"),
        _RATINGS,
        _modelled("RSETNAM", "the set of its ratings, in version 36"),
        _MORE_RATINGS,
        _irrelevant("NSTAT MET STYPE", _LABELS),
    ],
    "transformer adjustment": [
        _modelled("I J CKT RMA RMI STEP", "the range of a ratio or a shift, up to version 27"),
        _modelled("CNTRL CONT VMA VMI", "what it regulates"),
        _modelled("TAB", "the table that corrects its impedance"),
        _COMPENSATION,
    ],
    "transformer": [
        _modelled("I J K CKT NAME STAT", "one branch, or three and a star bus"),
        _modelled("CZ R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1", "the impedances"),
        _modelled("TAB ZCOD", "their correction"),
        _modelled("CM MAG1 MAG2", "the magnetising admittance"),
        _modelled("VMSTAR ANSTAR", "the stored voltage of the star bus"),
        _modelled("CW WINDV NOMV ANG", "a winding's ratio and shift"),
        _modelled("RMA RMI NTP", "their range"),
        _modelled("COD CONT VMA VMI", "what they regulate; COD 2 and 4 draw a warning"),
        _RATINGS,
        _COMPENSATION,
        _warning("CNXA", "a phase shifter's ratio does not change with its angle", 0),
        _MORE_RATINGS,
        _irrelevant("VECGRP", "the vector group, whose shift ANG already holds"),
        _irrelevant("NOD", _NODE),
        _irrelevant(f"NMETR {OWNERS}", _LABELS),
    ],
    "area": [
        _modelled("I NAME", "the area's name"),
        _warning("ISW PDES", "a scheduled interchange is not held"),
        _irrelevant("PTOL", "the tolerance of that interchange"),
    ],
    "two-terminal DC": [
        _modelled("NAME MDC RDC SETVL VSCHD RCOMP", "the transfer and its loss"),
        _modelled("IP NB ANMN RC XC EBAS TR TAP", "a converter and the MVAr that it draws"),
        _warning("VCMOD DELTI", "the order is kept where a low voltage would change it"),
        _warning("ANMX", "the tap is kept where the angle is above this"),
        _warning("XCAP", "the commutating capacitor is left out of the converter's MVAr", 0),
        _warning("IC", "the converter's angle is measured at its own bus", 0),
        _warning("IF IT", "no AC transformer regulates the converter", 0),
        _irrelevant("TMX TMN STP ID", "the data of a tap changer, which stays where it is stored"),
        _irrelevant("DCVMIN CCCITMX CCCACC", "settings of PSS/E's iterations"),
        _irrelevant("ND", _NODE),
        _irrelevant("METER", _LABELS),
    ],
    "VSC DC": [
        _modelled("NAME MDC RDC IBUS TYPE DCSET", "the transfer"),
        _modelled("ALOSS BLOSS MINLOSS", "a converter's loss"),
        _modelled("MODE ACSET MAXQ MINQ", "its AC voltage or power factor, and its MVAr limits"),
        _modelled("SMAX IMAX", "its ratings, which narrow those limits"),
        _warning("VSREG", "a converter holds the voltage of its own bus"),
        _SHARE,
        _irrelevant("PWF", "acts only on an order beyond the ratings, which draws a warning"),
        _irrelevant("NREG", _NODE),
        _irrelevant(OWNERS, _LABELS),
    ],
    "switched shunt": [
        _modelled("I STAT BINIT", "a part of the bus's BS"),
        _modelled(
            "ADJM " + " ".join(f"{letter}{k}" for letter in "SNB" for k in SHUNT_BLOCKS),
            "its range and positions",
        ),
        _modelled("MODSW SWREG VSWHI VSWLO", "what it regulates; MODSW 3 to 6 draw a warning"),
        _SHARE,
        _irrelevant("RMIDNT", "the device that MODSW 4 and 6 regulate"),
        _irrelevant("NREG", _NODE),
        _irrelevant("ID NAME", _LABELS),
    ],
}

ROP_FIELDS = {
    "generator dispatch": [
        _modelled("BUS GENID DSPTBL", "the unit and its dispatch table"),
        _modelled("DISP", "its share of a table that several units use"),
    ],
    "dispatch table": [
        _modelled("TBL CTYP CTBL FUELCOST", "the curve, and a factor on it"),
        _modelled("STATUS", "0 holds the units at their stored MW, unless no table has 1"),
        _warning("PMAX PMIN", "the case's limits hold where these are tighter"),
    ],
    "linear cost": [_modelled("TBL NPAIRS X Y", "the curve"), _irrelevant("LABEL", _LABELS)],
    "quadratic cost": [
        _modelled("TBL COST NPAIRS X Y", "the curve"),
        _irrelevant("LABEL", _LABELS),
    ],
    "polynomial cost": [
        _modelled("TBL COST COSTLIN COSTQUAD COSTEXP EXPN", "the curve"),
        _irrelevant("LABEL", _LABELS),
    ],
}

INL_FIELDS = {
    "governor": [
        _modelled("I ID R", "the unit and its share"),
        _warning("PMAX PMIN", "the case's limits hold where these are tighter"),
        _warning("D", "damping is left out of the share"),
        _irrelevant("H", "the inertia, which plays no part once the governors have acted"),
    ]
}

# The sections of a RAW file that are not read field by field.
UNMODELLED_SECTIONS = (
    "voltage droop control",
    "multi-terminal DC",
    "multi-section line",
    "inter-area transfer",
    "FACTS device",
    "GNE device",
    "induction machine",
    "interface",
    "substation",
)
