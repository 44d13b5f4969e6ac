"""Load events, automatic contingencies and subsystems of PSS/E's lists."""

import numpy as np
import pytest
from raw_support import raw_text

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.outages.outage import take_out
from eciopf.cases.formats.outages.reader import read_outages
from eciopf.cases.network.loads import drawn_loads

SUB = """/PSS(R)E 35
COM areas 1 and 3 of the IEEE 30-bus system
SUBSYSTEM 'North East'
  AREA 1
  AREA 3
END
system joined
  JOIN 'first'
    AREAS 1 2
    BUSES 1 4
    BUS 12
  END
  PARTICIPATE
    BUS 30 1.0
  END
  BUS 6
  SKIP BUS 1
END
SUBSYSTEM owned OWNER 5
END
SUBSYSTEM trap AREA 1 KVRANGE 100 200 END
END
"""


@pytest.fixture
def read(tmp_path):
    def outages(text, case="case9", sub=None):
        (tmp_path / "list.con").write_text(text)
        if sub:
            (tmp_path / "list.sub").write_text(sub)
        return read_outages(tmp_path / "list.con", load_case(case))

    return outages


def ends(outages):
    branch = load_case("case30").branch
    return [(branch.from_bus[row], branch.to_bus[row]) for o in outages for row in o.branch]


@pytest.mark.parametrize(
    ("events", "load"),  # bus 5 of case9 draws 90 MW and 30 MVAr
    [
        ("INCREASE BUS 5 LOAD BY 10 PERCENT", 99 + 33j),
        ("raise bus 5 load by 9 mw", 99 + 33j),
        ("DECREASE BUS 5 LOAD BY 50%", 45 + 15j),
        ("SET BUS 5 LOAD TO 0 MW", 0),
        ("SET BUS 5 LOAD TO 120 PERCENT / a heat wave", 108 + 36j),
        ("CHANGE BUS 5 LOAD BY -40 MVAR", 90 - 10j),
        ("REMOVE LOAD FROM BUS 5", 0),
        ("REMOVE LOAD 1 FROM BUS 5", 0),
        ("SET BUS 5 LOAD TO 30 MW\nINCREASE BUS 5 LOAD BY 100 PERCENT", 60 + 20j),
        ("SET BUS 5 LOAD TO 0 MW\nINCREASE BUS 5 LOAD BY 7 MW", 7),
    ],
)
def test_load_events(read, events, load):
    (outage,), warnings = read(f"CONTINGENCY A\n{events}\nEND\nEND")
    before = load_case("case9")
    after = take_out(before, outage).bus
    assert after.pd[4] + 1j * after.qd[4] == pytest.approx(load)
    assert (before.bus.pd[4], warnings) == (90, [])
    assert "of load at bus 5" in outage.describe(before)


def test_a_single_load_takes_its_own_dependence_on_the_voltage_along(read, tmp_path):
    loads = "1,'P',1,1,1,10,2\n1,'Z',1,1,1,0,0,0,0,30,0"
    (tmp_path / "a.raw").write_text(raw_text(bus="1,'A',110,3", generator="1,'1'", load=loads))
    (outage,), _ = read("CONTINGENCY A\nREMOVE LOAD 'Z' FROM BUS 1\nEND", tmp_path / "a.raw")
    after = take_out(load_case(tmp_path / "a.raw"), outage)
    assert drawn_loads(after.bus, np.array([0.9])) == pytest.approx([10 + 2j])


def test_without_a_sub_file_a_subsystem_is_the_whole_grid(read):
    outages, warnings = read("SINGLE BRANCH IN SUBSYSTEM 'A'\nSINGLE MACHINE IN SUBSYSTEM B\nEND")
    assert outages == read_outages("all", load_case("case9"))[0]
    assert ["whole grid" in warning for warning in warnings] == [True, True]


def test_branches_ties_and_units_of_a_subsystem(read):
    inside = {1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 28, 10, 21, 22, 24, 25, 26, 27, 29, 30}
    every = ends(read_outages("branches", load_case("case30"))[0])
    for kind, count in (("BRANCH IN", 2), ("TIE FROM", 1)):
        outages, _ = read(f"SINGLE {kind} SUBSYSTEM 'north east'", "case30", SUB)
        assert ends(outages) == [pair for pair in every if len(inside.intersection(pair)) == count]
    outages, _ = read("SINGLE UNIT IN SUBSYSTEM 'North East'", "case30", SUB)
    assert [outage.name for outage in outages] == ["gen_1", "gen_2", "gen_3", "gen_4"]


def test_a_join_narrows_and_a_skip_leaves_out(read):
    outages, _ = read("SINGLE BUS IN SUBSYSTEM joined", "case30", SUB)
    assert [outage.name for outage in outages] == ["bus_2", "bus_3", "bus_4", "bus_6", "bus_12"]
    text = "SKIP\n4 TO 2\nFROM BUS 4 TO BUS 12 CKT 1\nEND\nDOUBLE LINE IN SYSTEM joined\n"
    outages, _ = read(text + "SINGLE LINE IN SYSTEM joined\n" * 2, "case30", SUB)
    assert ends(outages[3:]) == [(3, 4), (2, 6), (4, 6)]
    assert [o.name for o in outages[:2]] == ["branch_4+branch_6", "branch_4+branch_7"]


def test_a_voltage_range_outside_a_join_draws_a_warning(read):
    outages, warnings = read("SINGLE BUS IN SUBSYSTEM trap", "case30", SUB)
    assert len(outages) == 30 and "only within a JOIN" in warnings[0]


def test_a_sub_file_may_be_named(tmp_path):
    (tmp_path / "other.sub").write_text(SUB)
    (tmp_path / "a.con").write_text("SINGLE UNIT IN SUBSYSTEM joined")
    network = load_case("case30")
    assert read_outages(tmp_path / "a.con", network, tmp_path / "other.sub")[0][0].name == "gen_2"
    with pytest.raises(CaseError, match=r"go with a \.con file"):
        read_outages("branches", network, tmp_path / "other.sub")


@pytest.mark.parametrize(
    ("text", "sub", "message"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM west", SUB, "line 1: .* has no subsystem 'west'"),
        ("SINGLE BRANCH IN SUBSYSTEM owned", SUB, r"list.sub, line 19: 'OWNER' is not among"),
        ("SINGLE BRANCH IN SUBSYSTEM a", "SUBSYSTEM a\nAREA 1", "ends within a subsystem"),
        ("SINGLE BRANCH IN SUBSYSTEM a", "SUBSYSTEM a\nAREAS 2 1\nEND", "two rising numbers"),
        ("SINGLE BRANCH IN AREA 9", None, "comes to no outage"),
        ("CONTINGENCY A\nREDUCE BUS 2 LOAD BY 50 MW\nEND", None, "line 2: .* below 0"),
        ("CONTINGENCY A\nREMOVE LOAD 2 FROM BUS 2\nEND", None, "no load 2 in service"),
        ("CONTINGENCY A\nSET BUS 2 LOAD TO 1 MW DISPATCH\nEND", None, "not among the events"),
    ],
)
def test_faults_are_named(read, text, sub, message):
    with pytest.raises(CaseError, match=message):
        read(text, "case30", sub)


def test_too_many_pairs_are_refused_before_they_are_listed(read):
    with pytest.raises(CaseError, match="longer than the limit"):
        read("DOUBLE BRANCH IN SUBSYSTEM all", "case1354pegase")
