"""What each kind of record means, against closed forms and states that PSS/E has solved."""

import cmath
import math

import numpy as np
import pytest
from raw_support import TWO_BUSES, equipment_text, grid_text, raw_text, rop_text

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.psse.participation import read_inl
from eciopf.cases.network.elements import internal_buses, transformer_legs
from eciopf.cases.network.loads import with_demand
from eciopf.cases.network.lookup import area_names
from eciopf.models import solve_opf, solve_power_flow

THREE_BUSES = TWO_BUSES | {"bus": TWO_BUSES["bus"] + "\n3,'THIRD',20,1"}
LINE = "1,2,'1',0,0.1"


@pytest.fixture
def read(load_text):
    return lambda version=33, **sections: load_text(
        raw_text(version, **TWO_BUSES | sections), "a.raw"
    )


def solved(network):
    flow = solve_power_flow(network, tol=1e-10)
    assert flow.converged
    result = flow.to_network()
    return result.bus.vm * np.exp(1j * np.radians(result.bus.va)), result.gen


# One transformer in every code: 231 kV to 107.8 kV, 0.003 + 0.05j p.u. on 50 MVA, with 30 kW of
# iron losses and 0.1 % of exciting current at 242 kV.
WINDINGS = {
    1: ("1.05,242,30", "0.98,121"),
    2: ("231,242,30", "107.8,121"),
    3: (f"{231 / 242},242,30", "0.98,0"),
}
IMPEDANCES = {1: "0.006,0.1,50", 2: "0.003,0.05,50", 3: f"150000,{abs(0.003 + 0.05j)},50"}
MAGNETISING = (0.03 - 0.04j) / 100 / 1.1**2


@pytest.mark.parametrize("cm", [1, 2])
@pytest.mark.parametrize("cz", IMPEDANCES)
@pytest.mark.parametrize("cw", WINDINGS)
def test_two_windings_in_every_code(cw, cz, cm, read):
    iron = f"{MAGNETISING.real},{MAGNETISING.imag}" if cm == 1 else "30000,0.001"
    lines = [f"1,2,0,'1',{cw},{cz},{cm},{iron}", IMPEDANCES[cz], *WINDINGS[cw]]
    voltages, gen = solved(read(transformer="\n".join(lines), fixed_shunt="2,'1',1,40,-10"))
    # The impedance and the load, seen between the two ideal ratios, divide the voltage.
    inner, load = 1 / cmath.rect(1.05, math.radians(30)), 1 / (0.4 - 0.1j) / 0.98**2
    current = inner / (0.006 + 0.1j + load)
    assert voltages[1] == pytest.approx(0.98 * load * current, abs=1e-9)
    power = inner * current.conjugate() + MAGNETISING.conjugate()
    assert complex(gen.pg[0], gen.qg[0]) == pytest.approx(100 * power, abs=1e-6)


@pytest.mark.parametrize("legs", [(0.1, 0.05, 0.2), (0.1, 0, 0.2), (0.1, -0.01, 0.2)])
@pytest.mark.parametrize("status", [1, 2, 3])
def test_three_windings(legs, status, read):
    a, b, c = legs
    lines = (
        f"1,2,3,'1',1,2,1,0,0,2,'',{status}\n0,{a + b},100,0,{(b + c) / 2},50,0,{(c + a) / 4},25"
    )
    network = read(
        **THREE_BUSES,
        transformer=lines + "\n1.05\n1\n0.95,0,-30",
        fixed_shunt="2,'1',1,50,0\n3,'1',1,20,0",
    )
    closed = np.array([status != 2, status != 3])
    assert network.branch.status.tolist() == [1, *closed]
    assert Elements(network).branches(3, 1, "1", 2) == [2, 0, 1]
    loads = np.array([1 / 0.5, 1 / 0.2 / 0.95**2])
    paths = loads + 1j * np.array([b, c])
    star = 1 / 1.05 / (1 + 1j * a * (closed / paths).sum())
    expected = star * loads / paths * [1, cmath.rect(0.95, math.radians(-30))]
    assert solved(network)[0][1:3][closed] == pytest.approx(expected[closed], abs=1e-9)


@pytest.mark.parametrize(
    ("version", "winding", "table", "factor"),
    [
        (33, "1.05,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,4", "4,0.9,0.8,1,1,1.1,1.4,0,0", 1.2),
        (33, "1,0,-15,0,0,0,3,0,30,-30,0,0,33,4", "4,-30,1.5,0,1,30,1.5", 1.25),
        (35, "1.05" + "," * 23 + "4", "4,0.9,1,0,1,1,0\n1.1,1.4,0.2,0,0,0", 1.2 + 0.1j),
    ],
)
def test_impedance_correction(version, winding, table, factor, read):
    branch = read(version, transformer=f"1,2,0\n0.01,0.1\n{winding}\n1", correction=table).branch
    assert complex(branch.r[0], branch.x[0]) == pytest.approx((0.01 + 0.1j) * factor)


def test_a_tap_range_in_kv_is_divided_by_the_far_ratio(read):
    branch = read(transformer="1,2,0,'1',2\n0,0.1\n220,0,0,0,0,0,1,2,242,198,0,0,5\n121").branch
    found = branch.tap_min[0], branch.tap[0], branch.tap_max[0], branch.tap_step[0]
    assert found == pytest.approx(np.array([0.9, 1, 1.1, 0.05]) / 1.1)


def test_loads_and_line_shunts_draw_what_their_voltage_gives(read):
    network = read(load="2,'1',1,1,1,10,5,20,6,30,-7", branch=LINE + ",0,0,0,0,0.01,0.02,0.03,0.04")
    (_, voltage), gen = solved(network)
    size, current = abs(voltage), (1 - voltage) / 0.1j
    drawn = 10 + 5j + (20 + 6j) * size + (30 + 7j + 3 - 4j) * size**2
    assert 100 * voltage * current.conjugate() == pytest.approx(drawn, abs=1e-6)
    assert complex(gen.pg[0], gen.qg[0]) == pytest.approx(100 * current.conjugate() + 1 - 2j)


def test_load_parts_that_cancel_at_nominal_voltage(read):
    (_, voltage), gen = solved(read(load="2,'1',1,1,1,-20,50,20", branch=LINE))
    assert gen.pg[0] == pytest.approx(20 * abs(voltage) - 20, abs=1e-6)
    assert gen.pg[0] < -1


def test_a_unit_holds_a_remote_bus(read):
    network = read(
        bus="1,'',220,3\n2,'',220,1\n3,'',220,2",
        generator="1,'1'\n3,'1',0,0,99,-99,1.03,2",
        branch=f"{LINE}\n2,3,'1',0,0.2",
    )
    assert solved(network)[0] == pytest.approx([1, 1.03, 1.09], abs=1e-8)


@pytest.mark.parametrize(("error", "is_solved"), [(0, True), (0.5, False)])
def test_a_plant_saved_at_its_reactive_limit_keeps_its_stored_voltage(error, is_solved, read):
    stored = cmath.rect(1.02, math.radians(3))
    power = 100 * stored * ((stored - 1) / 0.1j).conjugate()
    network = read(
        bus=f"1,'',220,3\n2,'',220,2,1,1,1,1.02,{3 + error}",
        generator=f"1,'1'\n2,'1',{power.real},{power.imag:.3f},{power.imag:.3f},-10,1.05",
        branch=LINE,
    )
    assert abs(solved(network)[0][1]) == pytest.approx(1.02 if is_solved else 1.05, abs=1e-6)
    assert len(network.warnings) == is_solved
    network.bus.qd[1] = -45  # now the plant can hold its set point again
    assert solve_power_flow(network, controls=True).bus["vm"][1] == pytest.approx(1.05)


@pytest.mark.parametrize("version", [34, 35])
def test_switching_devices(version, read):
    rates = "70," + "0," * 11
    devices = f"1,2,'@1',0.0001,{rates}1,1,1,2,'BREAKER'\n1,2,'@2',0.0001,{rates}0"
    network = read(version, switch=devices, load="2,'1',1,1,1,50,20")
    assert (network.branch.status.tolist(), network.branch.rate_a[0]) == ([1, 0], 70)
    assert solved(network)[0] == pytest.approx([1, 1], abs=1e-10)


@pytest.mark.parametrize(
    ("settings", "levels"), [("1,0", [-20, -10, 0, 15, 19]), ("1,1", [-20, -16, -10, -6, -5])]
)
def test_the_positions_of_a_switched_shunt(settings, levels, read):
    shunt = f"2,{settings},1,1,1,0,100,'',15,2,-10,1,15,1,4"
    bus = read(switched_shunt=shunt, fixed_shunt="2,'1',1,0,100").bus
    assert (bus.bs[1], bus.bs_min[1], bus.bs_max[1]) == (115, 80, 119)
    assert (bus.bs_levels[1, :5] - 100).tolist() == levels


@pytest.mark.parametrize(
    ("order", "taken", "given"),
    [("1,10,510", 510, 500), ("1,10,-500", 510, 500), ("2,10,1000", 510, 500)],
)
def test_a_line_commutated_link_carries_1_ka_at_500_kv(order, taken, given, read):
    ends = "\n".join(f"{bus},2,90,5,0,0,220" for bus in (1, 2))
    line = read(two_terminal=f"'LINK',{order},500\n{ends}").dcline
    assert (line.pf[0], line.pt[0], line.pmin[0]) == pytest.approx((taken, given, taken))
    # With no overlap, the power factor is the DC voltage over that at no load.
    no_load = 2 * 3 * math.sqrt(2) / math.pi * 220
    assert line.qt[0] == pytest.approx(-math.sqrt(no_load**2 - 500**2))


def test_a_voltage_source_link_delivers_its_order(read):
    link = "'LINK',1,10\n2,2,2,97.4,0.8,100\n1,1,1,200,1,0,1"
    network = read(vsc=link, branch=LINE)
    # 0.5 kA leaves at 200 kV and arrives at 195 kV. The converters lose 0.5 MW and 0.1 MW.
    line = network.dcline
    assert (line.from_bus[0], line.pf[0], line.pt[0]) == pytest.approx((1, 100.5, 97.4))
    (_, voltage), gen = solved(network)
    assert gen.pg[0] == pytest.approx(3.1)
    assert voltage * np.conj((voltage - 1) / 0.1j) == pytest.approx(0.974 * (1 + 0.75j), abs=1e-8)


def test_converters_balance_a_state_that_psse_solved(matpower_folder):
    network = load_case(matpower_folder / "lib" / "t" / "t_psse_case3.raw", purpose="storage")
    bus, branch, line = network.bus, network.branch, network.dcline
    voltage = dict(zip(bus.id, bus.vm * np.exp(1j * np.radians(bus.va)), strict=True))
    (k,), (row,) = np.flatnonzero(branch.to_bus == 3022), np.flatnonzero(bus.id == 3022)
    far = voltage[branch.from_bus[k]] / branch.tap[k]
    current = (voltage[3022] - far) / complex(branch.r[k], branch.x[k])
    sent = 100 * voltage[3022] * current.conjugate() - 1j * bus.bs[row] * bus.vm[row] ** 2
    assert complex(line.pt[1], line.qt[1]) == pytest.approx(sent, rel=2e-3)


def test_participation_factors_follow_the_ids(load_text, tmp_path):
    (tmp_path / "a.inl").write_text("2,G2,4,120,0,30,0\n1,'G1',4,200,10,70,0\n0\n")
    assert read_inl(tmp_path / "a.inl", load_text(grid_text(), "a.raw")).tolist() == [70, 30, 0]


def test_a_droop_is_on_the_units_own_base(read, tmp_path):
    network = read(generator="1,'1',0,0,9,-9,1,0,1000\n1,'2',0,0,9,-9,1,0,100")
    (tmp_path / "a.inl").write_text("1,'1',4,,,0.04\n1,'2',4,,,0.08\n0\n")
    assert read_inl(tmp_path / "a.inl", network, warnings := []).tolist() == [25000, 1250]
    assert "droop" in warnings[0]


def test_the_network_knows_what_its_elements_are(load_text):
    network = load_text(equipment_text(35), "a.raw")
    bus, branch = network.bus, network.branch
    assert (bus.pd[4], with_demand(network, scale=0.5).bus.pd[4]) == (30 - 6, 15 - 6)
    (legs,) = transformer_legs(network)
    assert branch.from_bus[legs].tolist() == [3, 5, 6]
    assert set(branch.to_bus[legs]) == set(bus.id[internal_buses(network)])
    assert (bus.vmin_emergency[0], bus.vmax_emergency[0]) == (0.85, 1.15)
    assert area_names(network) == {1: "NORTH", 2: "SOUTH"}
    assert (bus.bs_bus[4], bus.bs_vmin[4], bus.bs_vmax[4]) == (5, 0.95, 1.05)
    assert (branch.shift_pmin[-1], branch.shift_pmax[-1]) == (-30, 30)
    assert network.warnings == []


@pytest.mark.parametrize(("regulated", "direction"), [(1, 1), (2, -1), (-2, -1), (3, -1), (-3, 1)])
def test_the_side_of_the_bus_that_a_tap_regulates(regulated, direction, read):
    lines = f"1,2,0\n0,0.1\n1,0,0,0,0,0,1,{regulated},1.1,0.9,1.02,0.98\n1"
    branch = read(**THREE_BUSES, transformer=lines).branch
    found = branch.tap_bus, branch.optional("tap_direction"), branch.tap_vmin, branch.tap_vmax
    assert np.ravel(found).tolist() == [abs(regulated), direction, 0.98, 1.02]


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"branch": f"{LINE}\n77,2,'1',0,0.1,,,,,,,,,0"}, "names an absent bus"),
        ({"load": "2,'1',1,1,1,40,15\n77,'1',0"}, "names an absent bus"),
        ({"transformer": "1,77,0,'1',,,,,,,,0\n0,0.1\n1\n1"}, "names an absent bus"),
        ({"branch": f"{LINE}\n2,2,'1',0,0.1,0.5"}, "to itself"),
        ({"transformer": "2,2,0\n0,0.1\n1.1\n1"}, "to itself"),
        ({"generator": "1,'1',,,,,,,,,,,,,0"}, "swing bus has no unit"),
        ({"generator": "1,'1'\n2,'1',30,10"}, "out of service, as in PSS/E"),
    ],
)
def test_records_that_psse_passes_over(sections, words, read):
    network = read(**{"branch": LINE, "load": "2,'1',1,1,1,40,15"} | sections)
    voltage = solved(network)[0][1]
    assert voltage * np.conj((1 - voltage) / 0.1j) == pytest.approx(0.4 + 0.15j)
    assert [words in warning for warning in network.warnings] == [True]


def test_a_unit_at_a_load_bus_stays_if_the_file_was_solved_with_it(read):
    stored = cmath.rect(1.02, math.radians(3))
    power = 100 * stored * ((stored - 1) / 0.1j).conjugate()
    units = f"1,'1'\n2,'1',{power.real},{power.imag}"
    network = read(bus="1,'',220,3\n2,'',220,1,1,1,1,1.02,3", generator=units, branch=LINE)
    assert solved(network)[0][1] == pytest.approx(stored)


def test_converters_without_bridges_carry_the_order(read):
    line = read(two_terminal="'LINK',1,0,100,500\n1,0,0,30,0,0,0\n2,0,0,0,0,0,0").dcline
    assert (line.pt[0], line.qf[0], line.qt[0]) == pytest.approx((100, -100 / math.sqrt(3), 0))


PLANT = {"bus": "1,'',220,3\n2,'',220,2", "branch": "1,2,'1',0.01,0.1", "load": "2,'1',1,1,1,80,60"}


@pytest.mark.parametrize(
    ("mode", "limits", "in_flow", "at_100_mw"),
    [(2, "99,-99", 30, 75), (3, "99,-99", 30, 75), (4, "99,-99", 12, 12), (0, "12,12", 12, 12)],
)
def test_the_reactive_modes_of_a_unit(mode, limits, in_flow, at_100_mw, read, tmp_path):
    unit = f"2,'1',40,12,{limits},1.05,0,0,100,0,1,0,0,1,1,100,100,0,0,1,1,0,1,0,1,0,1,{mode},0.8"
    sections = PLANT | {
        "load": "2,'1',1,1,1,180,160",
        "generator": f"1,'1',,,,,,,,,,,,,,,,,0\n{unit}",
    }
    network = read(35, **sections)
    assert solve_power_flow(network, q_limits=mode == 2).gen["qg"][1] == pytest.approx(in_flow)
    network.gen.pmin[0], network.gen.pmax[0], network.bus.vmin[1] = 0, 999, 0.7
    for price, pg in ((1, 100), (1000, 0)):
        (tmp_path / "a.csv").write_text(f"c1\n10\n{price}")
        found = solve_opf(load_case(network, costs=tmp_path / "a.csv")).gen
        qg = at_100_mw if pg or mode in (0, 4) else 0
        assert (found["pg"][1], found["qg"][1]) == pytest.approx((pg, qg), abs=1e-3)


def test_a_plant_that_holds_its_own_bus_takes_its_share(read):
    units = [
        f"{bus},'1',0,0,,,1.02,{held},,,,,,,,{share}"
        for bus, held, share in ((2, 0, 20), (3, 2, 80))
    ]
    sections = {"bus": PLANT["bus"] + "\n3,'',220,2", "branch": f"{LINE}\n2,3,'1',0,0.1"}
    qg = solved(read(**PLANT | sections, generator="\n".join(["1,'1'", *units])))[1].qg
    assert qg[2] == pytest.approx(4 * qg[1])


@pytest.mark.parametrize("ratings", ["110,0", f"0,{110e3 / 220 / math.sqrt(3)}"])
def test_a_converters_rating_bounds_its_reactive_power(ratings, read):
    link = f"'LINK',1,0\n1,1,1,300,1\n2,2,1,100,1,0,0,0,{ratings}"
    network = read(**PLANT | {"load": "2,'1',1,1,1,150,120"}, vsc=link)
    found = solve_power_flow(network, q_limits=True), solve_opf(network, objective="losses")
    assert [r.dcline["qt"][0] for r in found] == pytest.approx([math.sqrt(2100)] * 2, abs=1e-3)


ROP_UNITS = "1,'G1',1,1\n2,'G2',1,2"
ROP_CURVES = {"linear": "1,'A',2\n0,0\n200,6000", "polynomial": "1,'B',0,10"}


@pytest.fixture
def priced(load_text, tmp_path):
    def load(text):
        (tmp_path / "a.rop").write_text(text)
        return load_case(load_text(grid_text(), "a.raw"), costs=tmp_path / "a.rop")

    return load


@pytest.mark.parametrize(("statuses", "pg"), [((1, 1), 120), ((1, 0), 50), ((0, 0), 120)])
def test_a_dispatch_table_out_of_service_holds_its_unit(statuses, pg, priced):
    text = rop_text(ROP_UNITS, "1,,,1,2,{},1\n2,,,1,1,{},1".format(*statuses), **ROP_CURVES)
    solution = solve_opf(priced(text.replace("0 /", " 0, 33 / with a revision", 1)))
    assert solution.gen["pg"][1] == pytest.approx(pg, abs=1e-3)
    assert ["STATUS 0" in warning for warning in solution.warnings] == [True] * (0 in statuses)


def test_a_rop_file_that_is_cut_short_never_gives_other_costs(priced, content):
    text = rop_text(ROP_UNITS, "1,,,1,2,1,1\n2,,,1,1,1,1", **ROP_CURVES)
    whole = content(priced(text))
    for length in range(len(text)):
        try:
            assert content(priced(text[:length])) == whole
        except CaseError:
            assert length <= text.rindex("0 /")
