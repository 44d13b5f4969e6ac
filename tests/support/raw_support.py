"""Small PSS/E RAW files for the tests."""

from eciopf.cases.formats.psse.layouts import layouts

SECTIONS = (
    *("bus", "load", "fixed_shunt", "generator", "branch", "switch", "transformer", "area"),
    *("two_terminal", "vsc", "correction", "multi_terminal", "multi_section", "zone", "transfer"),
    *("owner", "facts", "switched_shunt"),
)
# A swing bus and a second bus, with no branch between them.
TWO_BUSES = {
    "bus": "1,'HIGH',220,3\n2,'LOW',110,1",
    "generator": "1,'1'",
}


def raw_text(version=33, **sections):
    """A file of these sections, each given as its lines. The others are empty."""
    order = [name for name in SECTIONS if name != "switch" or version >= 34]
    if version <= 30:
        order.remove("fixed_shunt")
        order.insert(order.index("vsc") + 1, order.pop())
    if version == 28:
        order.remove("vsc")
    if version == 36:
        order[3:4] = ["droop", "generator", "rating_set"]
    assert sections.keys() <= set(order)
    lines = [f"0, 100.0, {version}, 0, 0, 50.0", "A title, with a / and a ' in it", ""]
    if version >= 34:
        lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"]
    for name in order:
        lines += [*sections.get(name, "").splitlines(), "0 /"]
    return "\n".join([*lines, "Q", ""])


def grid_text(version=33):
    """One grid of four buses, with each record laid out as this version lays it out."""
    old, new, newest = version <= 30, version >= 34, version >= 35
    buses = [
        (1, "O'HARE, A/1", 220, 3, 0, 1.02, 0),
        (2, "PLANT", 220, 2, 0, 1.01, -1),
        (3, "TOWN", 220, 1, 15, 0.99, -3),
        (7, "WORKS", 110, 1, 0, 0.98, -6),
    ]
    node, more_rates = "0," * newest, "0," * 9 * new
    name, owner = "'TIE'," * new, "0," * (version == 36) + "1," * (not old)
    share, shunt_name = "100," * (version >= 30), "'BANK'," * (version == 36)
    shunt_state, block = "0,1," * (version >= 32), "1," * newest
    sections = {
        "bus": "\n".join(
            f"{i},'{text}',{kv},{kind},"
            + (f"0,{bs},4,5,{vm},{va},1" if old else f"4,5,1,{vm},{va}")
            for i, text, kv, kind, bs, vm, va in buses
        ),
        "load": "3,'1',1,1,1,60,20\n3,'2',1,1,1,30,10\n3,'3',0,1,1,500,500\n7,'1',1,1,1,40,12",
        "generator": f"1,'G1',80,5,90,-90,1.02,0,{node}120,0,1,0,0,1,1,100,200,10\n"
        f"2,'G2',50,6,60,-50,1.01,0,{node}100,0,1,0,0,1,1,100,120,0\n"
        f"2,'G3',9,0,10,-10,1.01,0,{node}100,0,1,0,0,1,0,100,20,0",
        "branch": f"1,2,'1',0.01,0.08,0.02,{name}150,160,170,{more_rates}0,0,0,0,1,{owner}9\n"
        f"1,-3,'A',0.02,0.1,0.04,{name}150,0,0,{more_rates}0,0,0,0,1\n"
        f"2,3,'1',0.015,0.09,0,{name}0,0,0,{more_rates}0,0,0,0,1\n"
        f"2,3,'2',0.015,0.09,0,{name}0,0,0,{more_rates}0,0,0,0,0",
        "transformer": "3,7,0,'T1',1,1,1,0,0,2,'MAIN',1\n0.002,0.12,100\n"
        f"0.975,0,2,80,0,0,{more_rates}1,7,{node}1.1,0.9,1.05,0.95,17,0\n1,0",
        "switched_shunt": "7," + "'1'," * newest + f"1,{shunt_state}1.05,0.95,0,{node}{share}'',10,"
        f"{shunt_name}{block}3,5",
    }
    if not old:
        sections["fixed_shunt"] = "3,'1',1,0,15\n3,'2',0,0,99"
    return raw_text(version, **sections)


# The same grid, as MATPOWER has it.
GRID = {
    "version": "2",
    "baseMVA": 100,
    "bus": [
        [1, 3, 0, 0, 0, 0, 4, 1.02, 0, 220, 5, 1.1, 0.9],
        [2, 2, 0, 0, 0, 0, 4, 1.01, -1, 220, 5, 1.1, 0.9],
        [3, 1, 90, 30, 0, 15, 4, 0.99, -3, 220, 5, 1.1, 0.9],
        [7, 1, 40, 12, 0, 10, 4, 0.98, -6, 110, 5, 1.1, 0.9],
    ],
    "gen": [
        [1, 80, 5, 90, -90, 1.02, 120, 1, 200, 10],
        [2, 50, 6, 60, -50, 1.01, 100, 1, 120, 0],
        [2, 9, 0, 10, -10, 1.01, 100, 0, 20, 0],
    ],
    "branch": [
        [1, 2, 0.01, 0.08, 0.02, 150, 160, 170, 0, 0, 1],
        [1, 3, 0.02, 0.1, 0.04, 150, 0, 0, 0, 0, 1],
        [2, 3, 0.015, 0.09, 0, 0, 0, 0, 0, 0, 1],
        [2, 3, 0.015, 0.09, 0, 0, 0, 0, 0, 0, 0],
        [3, 7, 0.002, 0.12, 0, 80, 0, 0, 0.975, 2, 1],
    ],
}


def _records(*texts):
    """Records as lists of lines, from texts like ``I=1 J=2; R=0``."""
    return [
        [dict(pair.split("=") for pair in line.split()) for line in text.split(";")]
        for text in texts
    ]


def equipment():
    """A grid with one of everything, as each section's records by field. It was never solved."""
    rates = "RATE1=120 RATE2=130 RATE3=140"
    converter = "NB=1 ANMX=30 RC=0.1 XC=10 EBAS=230 TR=0.85 TAP=1.0 TMX=1.5 TMN=0.5"
    losses = "ALOSS=100 BLOSS=0.5 MINLOSS=1 SMAX=50 IMAX=300 MAXQ=30 MINQ=-30"
    buses = [(230, 3), (230, 2), (230, 1), (230, 1), (115, 1), (13.8, 1), (115, 2), (230, 2)]
    return {
        "bus": _records(
            *(
                f"I={i} NAME='B{i}' BASKV={kv} IDE={kind} AREA={1 + i // 5} ZONE=1 OWNER=1 VM=1.0 "
                f"VA=0.0 NVHI=1.1 NVLO=0.9 EVHI=1.15 EVLO=0.85 PL={5 * i} QL={i} GL=0 BL=0"
                for i, (kv, kind) in enumerate(buses, 1)
            )
        ),
        "load": _records(
            "I=3 ID='1' STAT=1 AREA=1 PL=50 QL=15 IP=20 IQ=5 YP=15 YQ=-4",
            "I=3 ID='2' STAT=1 AREA=1 PL=10 QL=2",
            "I=4 ID='1' STAT=1 AREA=1 PL=40 QL=10",
            "I=5 ID='1' STAT=1 AREA=2 PL=30 QL=8 DGENP=6 DGENQ=1 DGENF=1",
            "I=6 ID='1' STAT=1 AREA=2 PL=5 QL=1",
            "I=7 ID='1' STAT=0 AREA=2 PL=99 QL=12",
        ),
        "fixed shunt": _records("I=4 ID='1' STAT=1 GL=0.5 BL=10"),
        "generator": _records(
            "I=1 ID='1' PG=60 QT=120 QB=-120 VS=1.03 MBASE=300 ZX=0.21 STAT=1 PT=250 PB=0",
            "I=2 ID='1' PG=60 QT=80 QB=-80 VS=1.02 IREG=4 STAT=1 RMPCT=70 PT=150 PB=10",
            "I=2 ID='2' PG=30 QT=40 QB=-40 VS=1.02 IREG=4 STAT=0 RMPCT=70 PT=90 PB=0",
            "I=8 ID='1' PG=10 QT=40 QB=-40 VS=1.02 IREG=4 STAT=1 RMPCT=30 PT=90 PB=0",
            "I=7 ID='W' PG=30 QT=60 QB=-60 VS=1.0 STAT=1 PT=100 PB=0 WMOD=2 WPF=0.9",
        ),
        "rating set": _records(f"NAME='SET' {rates}"),
        "branch": _records(
            f"I=1 J=2 CKT='1' R=0.01 X=0.08 B=0.04 {rates} STAT=1 MET=1 LEN=12.5",
            f"I=1 J=3 CKT='1' R=0.012 X=0.1 B=0.05 {rates} GI=0.002 BI=-0.05 GJ=0.001 BJ=-0.04",
            f"I=1 J=-3 CKT='2' R=0.012 X=0.1 B=0.05 {rates}",
            f"I=2 J=4 CKT='1' R=0.015 X=0.11 B=0.05 {rates}",
            f"I=8 J=4 CKT='1' R=0.015 X=0.11 B=0.05 {rates}",
            "I=3 J=4 CKT='1' R=0 X=0.0001",
            "I=5 J=7 CKT='1' R=0.02 X=0.12 B=0.02",
            "I=2 J=3 CKT='1' R=0.02 X=0.12 STAT=0",
            "I=3 J=5 CKT='L' R=0.01 X=0.3 RATIO=1.02",
            "I=5 J=6 CKT='L' R=0.01 X=0.5 RATIO=0.98",
        ),
        "switching device": _records(f"I=3 J=4 CKT='@1' X=0.0001 {rates} RSETNAM='SET' STAT=0"),
        "transformer adjustment": _records(
            "I=3 J=5 CKT='L' CONT=5 RMA=1.1 RMI=0.9 VMA=1.05 VMI=0.95 STEP=0.01 TAB=0"
        ),
        "transformer": _records(
            "I=4 J=7 K=0 CKT='1' CW=2 CZ=2 CM=2 MAG1=30000 MAG2=0.002 NAME='T47' STAT=1;"
            "R1-2=0.003 X1-2=0.09 SBASE1-2=80;"
            f"WINDV=230 NOMV=225 {rates} COD=1 CONT=7 RMA=253 RMI=207 VMA=1.05 VMI=0.95 NTP=17;"
            "WINDV=117.3",
            "I=3 J=5 K=6 CKT='1' CW=1 CZ=2 CM=1 MAG1=0.001 MAG2=-0.003 NAME='T356' STAT=1;"
            "R1-2=0.002 X1-2=0.08 SBASE1-2=100 R2-3=0.003 X2-3=0.1 SBASE2-3=50 R3-1=0.003 "
            "X3-1=0.14 SBASE3-1=50 VMSTAR=1.01 ANSTAR=-2;"
            f"WINDV=1.01 {rates} COD=1 CONT=5 RMA=1.1 RMI=0.9 VMA=1.05 VMI=0.95 NTP=9;"
            "WINDV=1.0 TAB=1; WINDV=1.0",
            "I=2 J=8 K=0 CKT='P'; R1-2=0 X1-2=0.2;"
            "WINDV=1.0 ANG=1 COD=3 RMA=20 RMI=-20 VMA=30 VMI=-30; WINDV=1.0",
        ),
        "area": _records("I=1 ISW=1 PDES=0 NAME='NORTH'", "I=2 ISW=0 PDES=5 NAME='SOUTH'"),
        "two-terminal DC": _records(
            "NAME='LCC' MDC=1 RDC=5 SETVL=20 VSCHD=250;"
            f"IP=1 {converter} ANMN=5; IP=4 {converter} ANMN=15",
            "NAME='LOW' MDC=1 RDC=5 SETVL=2 VSCHD=250;"
            f"IP=1 {converter} ANMN=25; IP=4 {converter} ANMN=15",
        ),
        "VSC DC": _records(
            "NAME='VSC' MDC=1 RDC=1;"
            f"IBUS=3 TYPE=2 MODE=2 DCSET=-10 ACSET=0.98 {losses};"
            f"IBUS=6 TYPE=1 MODE=1 DCSET=150 ACSET=1.01 {losses.replace('300', '1500')}"
        ),
        "switched shunt": _records(
            "I=5 MODSW=1 STAT=1 VSWHI=1.05 VSWLO=0.95 BINIT=5 N1=2 B1=5 N2=1 B2=8",
            "I=4 MODSW=1 STAT=1 VSWHI=1.05 VSWLO=0.95 BINIT=0 "
            + " ".join(f"N{k}=1 B{k}={k}" for k in range(1, 9)),
        ),
    }


def equipment_text(version=33, sections=None, header=None):
    """The file of ``equipment``, with the sections and fields that this version has."""
    sections = sections or equipment()
    first = {"IC": 0, "SBASE": 100.0, "REV": version, "XFRRAT": 0, "NXFRAT": 0, "BASFRQ": 50.0}
    lines = [", ".join(map(str, (first | (header or {})).values())), "A title", ""]
    lines += ["0 /"] * (version >= 34)
    for name, layout in layouts(version).items():
        for record in sections.get(name, []):
            for columns, values in zip(layout, record, strict=False):
                lines.append(",".join(values.get(field, "") for field in columns).rstrip(","))
        if name == "impedance correction":
            lines.append("1,0.9,1.3,0,1.1,0.9,0" if version >= 34 else "1,0.9,1.3,1.1,0.9")
        lines.append(f"0 / end of {name} data")
    return "\n".join([*lines, "Q", ""])


def rop_text(units, tables, linear="", quadratic="", polynomial=""):
    """A ``.rop`` file with these dispatch records, dispatch tables and curves."""
    sections = ["", "", "", "", "", units, tables, "", "", "", linear, quadratic, polynomial]
    return "".join(f"{text}\n0 /\n".lstrip("\n") for text in sections)


ROP = rop_text(
    "1,'G1',1,1\n2,'G2',1,2",
    "1,200,10,1,2,1,5\n2,120,0,2,1,1,6",
    linear="5,'STEPS',3\n10,100\n100,1000\n200,3000",
    polynomial="6,'CURVE',50,7,0.01",
)
