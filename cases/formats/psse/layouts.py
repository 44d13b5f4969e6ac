"""The sections of a RAW file and the fields of their records, for each version."""

from __future__ import annotations

from functools import cache

from eciopf.cases.formats.psse.lexer import Columns, columns

VERSIONS = range(23, 37)
SHUNT_BLOCKS = range(1, 9)
HEADER = columns("IC SBASE REV XFRRAT NXFRAT BASFRQ")
OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"


@cache
def layouts(version: int) -> dict[str, list[Columns]]:
    """The sections in the file's order, each with the fields of every line of its records.

    A section with no lines is not interpreted field by field.
    """

    def since(first: int, names: str) -> str:
        return names if version >= first else ""

    def until(last: int, names: str) -> str:
        return names if version <= last else ""

    def with_node(before: str, node: str, after: str) -> str:
        """Version 34 appends the node of a substation to a record, and 35 moves it forward."""
        return f"{before} {since(35, node)} {after} {node if version == 34 else ''}"

    rates = " ".join(f"RATE{k}" for k in range(1, 13 if version >= 34 else 4))
    if version == 23:
        bus = "I IDE PL QL GL BL AREA VM VA NAME BASKV ZONE"
    elif version <= 30:
        bus = "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER"
    else:
        bus = "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO"
    load = (
        "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF TYPE "
        f"{since(36, 'NAME')}"
    )
    generator = with_node(
        "I ID PG QG QT QB VS IREG",
        "NREG",
        f"MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB {since(35, 'BASLOD')} {OWNERS} WMOD WPF "
        f"{since(36, 'DROOPNAME NAME')}",
    )
    branch = (
        f"I J CKT R X B {since(34, 'NAME')} {rates} {until(27, 'RATIO ANGLE')} GI BI GJ BJ STAT "
        f"{since(36, 'BP')} {since(31, 'MET')} LEN {OWNERS}"
    )
    switch = f"I J CKT X {'RSETNAM' if version >= 36 else rates} STAT NSTAT MET STYPE NAME"
    transformer = [
        f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {OWNERS} VECGRP ZCOD",
        "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR",
        *[
            with_node(
                f"WINDV NOMV ANG {rates} COD CONT", "NOD", "RMA RMI VMA VMI NTP TAB CR CX CNXA"
            )
        ]
        * 3,
    ]
    line_commutated = [
        "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC",
        *[with_node("IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC", "ND", "IF IT ID XCAP")] * 2,
    ]
    converter = with_node(
        "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG",
        "NREG",
        "RMPCT",
    )
    blocks = " ".join(f"{since(35, f'S{k}')} N{k} B{k}" for k in SHUNT_BLOCKS)
    switched_shunt = with_node(
        f"I {since(35, 'ID')} MODSW {since(32, 'ADJM STAT')} VSWHI VSWLO SWREG",
        "NREG",
        f"{since(30, 'RMPCT')} {since(28, 'RMIDNT')} BINIT {since(36, 'NAME')} {blocks}",
    )
    sections: list[tuple[str, bool, list[str]]] = [
        ("bus", True, [bus]),
        ("load", version >= 24, [load]),
        ("fixed shunt", version >= 31, [f"I ID STAT GL BL {since(36, 'NAME')}"]),
        ("voltage droop control", version >= 36, []),
        ("generator", True, [generator]),
        ("rating set", version >= 36, [f"NAME DESCRIPTION {rates}"]),
        ("branch", True, [branch]),
        ("switching device", version >= 34, [switch]),
        (
            "transformer adjustment",
            version <= 27,
            ["I J CKT CONT RMA RMI VMA VMI STEP TAB CNTRL CR CX"],
        ),
        ("transformer", version >= 28, transformer),
        ("area", True, ["I ISW PDES PTOL NAME"]),
        ("two-terminal DC", True, line_commutated),
        ("VSC DC", version >= 29, [f"NAME MDC RDC {OWNERS}", converter, converter]),
        ("switched shunt", version <= 30, [switched_shunt]),
        ("impedance correction", True, []),
        ("multi-terminal DC", True, []),
        ("multi-section line", True, []),
        ("zone", True, []),
        ("inter-area transfer", True, []),
        ("owner", True, []),
        ("FACTS device", True, []),
        ("switched shunt", version >= 31, [switched_shunt]),
        ("GNE device", version >= 32, []),
        ("induction machine", version >= 33, []),
        ("load type", version >= 36, []),
        ("interface", version >= 36, []),
        ("interface element", version >= 36, []),
        ("substation", version >= 34, []),
    ]
    return {name: list(map(columns, lines)) for name, present, lines in sections if present}
