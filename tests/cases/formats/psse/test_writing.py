"""A written RAW file has the power flow of its network, in our reader and in pypowsybl."""

import dataclasses
import pickle
import random
import warnings

import numpy as np
import pytest
from raw_support import equipment, equipment_text, grid_text, raw_text

from eciopf.cases import CaseError, load_case, save_case
from eciopf.cases.formats.psse.lexer import Lines
from eciopf.cases.formats.psse.sections import read_sections
from eciopf.cases.network.columns import to_matrix
from eciopf.cases.network.elements import internal_buses, transformer_legs
from eciopf.cases.network.loads import with_demand
from eciopf.cases.network.single_loads import with_single_loads
from eciopf.cases.network.taps import tap_positions
from eciopf.models import Controls, solve_opf, solve_power_flow

VERSIONS = [23, 26, 29, 30, 32, 33, 34, 35, 36]
FILE = {"all": "file"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "written.raw"


@pytest.fixture
def write(path):
    """Save a network, and return it as it is read back, and the warnings in one text."""

    def write(network):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            save_case(network, path, overwrite=True)
        return load_case(path, purpose="storage"), "\n".join(str(w.message) for w in caught)

    return write


def voltages(network, **options):
    """The solved voltages of the real buses, in their order."""
    flow = solve_power_flow(network, tol=1e-10, **options)
    assert flow.converged
    return (flow.bus["vm"] * np.exp(1j * np.radians(flow.bus["va"])))[~internal_buses(network)]


def stored(network):
    return (network.bus.vm * np.exp(1j * np.radians(network.bus.va)))[~internal_buses(network)]


def assert_same_flow(found, expected):
    np.testing.assert_allclose(voltages(found), voltages(expected), atol=1e-7)


def changed_fields(text, path):
    """The sections and names of the fields that differ, in two files with the same records."""
    old, new = (read_sections(Lines(data, ""), []) for data in (text.encode(), path.read_bytes()))
    assert old.version == new.version
    return {
        (section, name)
        for section, entries in old.sections.items()
        for entry, other in zip(entries, new.sections[section], strict=True)
        for line, new_line in zip(entry, other, strict=True)
        for name in line.columns
        if line.field(name) != new_line.field(name)
    }


@pytest.mark.parametrize("version", VERSIONS)
def test_only_the_solved_state_changes(version, load_text, write, path):
    text = equipment_text(version)
    network = load_text(text, "a.raw")
    assert (write(network)[1], path.read_text()) == ("", text)
    solved = solve_power_flow(network, tol=1e-10).to_network()
    back, notes = write(solved)
    assert notes == ""
    np.testing.assert_allclose(voltages(back), stored(solved), atol=1e-9)
    assert {name for _, name in changed_fields(text, path)} <= {
        *("VM", "VA", "PG", "QG", "VMSTAR", "ANSTAR", "TAP")
    }


@pytest.mark.parametrize("version", [23, 33, 35])
def test_an_optimum_with_its_controls_is_the_files_power_flow(version, load_text, write, path):
    records = equipment()
    del records["transformer"][1][3]["TAB"]
    network = load_text(text := equipment_text(version, records), "a.raw")
    controls = Controls(taps=FILE, shunts=FILE, shifts=FILE if version > 23 else {})
    solution = solve_opf(network, objective="losses", controls=controls)
    assert solution.optimal
    back, notes = write(solved := solution.to_network())
    assert ["plants that hold one bus" in note for note in notes.splitlines()] == [True]
    np.testing.assert_allclose(voltages(back), stored(solved), atol=1e-6)
    changed = changed_fields(text, path)
    assert {name for section, name in changed if "shunt" in section} == {"BINIT"}
    assert {name for _, name in changed} <= {
        *("VM", "VA", "PG", "QG", "QT", "QB", "VS", "VMSTAR", "ANSTAR", "TAP", "ACSET"),
        *("WINDV", "ANG", "RATIO", "BINIT", "RMPCT", "IREG"),
    }


def test_a_unit_that_is_off_keeps_its_stored_output(load_text, write, path):
    network = load_text(grid_text().replace("'G3',9,0,", "'G3',9,4,"), "a.raw")
    write(solve_opf(network, objective="losses").to_network())
    assert "'G3',9,4,10,-10,1.01," in path.read_text()


def test_an_island_of_converters_gets_no_swing_bus(load_text, write, path):
    link = "'LINK',1,1\n1,1,1,100,1\n2,2,1,1,1"
    text = raw_text(bus="1\n2", branch="1,2,'1',0,0.1", vsc=link, load="2,'1'")
    write(solve_power_flow(load_text(text, "a.raw")).to_network())
    assert changed_fields(text, path) == set()


def test_a_plant_at_its_limit_keeps_its_type_and_set_point(load_text, write, path):
    text = grid_text().replace("60,-50,1.01", "4,-50,1.03")
    solved = solve_power_flow(load_text(text, "a.raw"), q_limits=True, tol=1e-10).to_network()
    back, notes = write(solved)
    assert (solved.bus.type[1], back.bus.type[1], notes) == (1, 1, "")
    assert {name for _, name in changed_fields(text, path)} == {"VM", "VA", "PG", "QG"}
    np.testing.assert_allclose(voltages(back), stored(solved), atol=1e-9)


def test_a_plant_at_its_limit_beside_one_that_holds_the_bus(load_text, write, path):
    text = equipment_text().replace("10,,40,-40,1.02,4", "10,,0.2,-0.2,1.02,4")
    flow = solve_power_flow(load_text(text, "a.raw"), q_limits=True, tol=1e-10)
    back, notes = write(solved := flow.to_network())
    assert (8 in flow.q_limited, notes) == (True, "")
    np.testing.assert_allclose(voltages(back), stored(solved), atol=1e-9)


@pytest.mark.parametrize(
    "data",
    [
        grid_text().replace("\n", " / a note\r\n").replace("TOWN", "ТЭЦ-1").encode("cp1251"),
        grid_text().replace("TOWN", "仙台").replace(",", " , ").encode("shift_jis"),
        grid_text().replace("TOWN", "Zürich").replace("\n", "\r").encode(),
    ],
    ids=["cp1251", "shift_jis", "utf-8"],
)
def test_the_rest_of_a_line_keeps_its_bytes(data, load_text, write, path):
    network = load_text(data, "a.raw")
    network.bus.vm[2] = 0.995
    write(network)
    assert path.read_bytes() == data.replace(b"0.99", b"0.995")


def test_the_source_goes_with_the_network(load_text, write, path, tmp_path):
    solution = solve_power_flow(load_text(equipment_text(), "a.raw"))
    write(solution.to_network())
    expected = path.read_bytes()
    (tmp_path / "a.raw").write_text(grid_text())
    write(pickle.loads(pickle.dumps(solution)).to_network())
    assert path.read_bytes() == expected


def select(network, table, rows):
    """Keep, repeat or reorder rows, as a user would: the lists of labels go stale."""
    old = getattr(network, table)
    columns = {name: value[rows] for name, value in vars(old).items() if value is not None}
    setattr(network, table, dataclasses.replace(old, **columns))
    return getattr(network, table)


def put(table, column, row, value):
    def edit(network):
        data = getattr(network, table)
        if getattr(data, column) is None:
            setattr(data, column, data.optional(column))
        getattr(data, column)[row] = value

    return edit


def add_unit(network):
    gen = select(network, "gen", [*range(len(network.gen)), 0])
    gen.bus[-1], gen.pg[-1], gen.qg[-1] = 5, 7, 2


def add_bus(network):
    bus = select(network, "bus", [*range(len(network.bus)), 5])
    branch = select(network, "branch", [*range(len(network.branch)), 0])
    bus.id[-1], branch.to_bus[-1], branch.tap[-1] = 77, 77, 1.03


def remove_bus(network):
    select(network, "bus", network.bus.id != 8)
    select(network, "gen", network.gen.bus != 8)
    select(network, "branch", (network.branch.from_bus != 8) & (network.branch.to_bus != 8))


def trip_swing_unit(network):
    network.gen.status[0], network.gen.regulated_bus = 0, None


def rebase(network):
    network.base_mva = 200


# Each with the version that first holds it.
EDITS = {
    "all loads": (23, lambda n: with_demand(n, scale=1.1)),
    "a new load": (23, put("bus", "qd", 1, 7)),
    "no load": (23, put("bus", "pd", 2, 0)),
    "one load": (24, lambda n: with_single_loads(n, [1], pd=[3], qd=[-1])),
    "a load's law": (24, put("bus", "pd_impedance", 3, 0.5)),
    "generation": (32, put("bus", "pg_fixed", 3, 9)),
    "a shunt": (23, put("bus", "bs", 2, -12)),
    "a shunt out of range": (23, put("bus", "bs", 4, 25)),
    "a conductance": (23, put("bus", "gs", 3, 2)),
    "a shunt's range": (23, put("bus", "bs_max", 4, 10)),
    "a base voltage": (23, put("bus", "base_kv", 6, 120)),
    "a load bus": (23, put("bus", "type", 7, 1)),
    "another swing": (23, put("bus", "type", [0, 6], [2, 3])),
    "an isolated bus": (23, put("bus", "type", 7, 4)),
    "a unit on": (23, put("gen", "status", 2, 1)),
    "the swing's unit off": (23, trip_swing_unit),
    "a set point": (23, put("gen", "vg", 0, 1.04)),
    "fixed MVAr": (23, put("gen", "q_fixed", 4, 1)),
    "local control": (23, put("gen", "regulated_bus", 3, np.nan)),
    "a share": (23, put("gen", "q_share", 3, 70)),
    "a line on": (23, put("branch", "status", 7, 1)),
    "a reactance": (23, put("branch", "x", 0, 0.05)),
    "a small reactance": (23, put("branch", "x", 5, 5e-5)),
    "a loop": (23, put("branch", "to_bus", 1, 1)),
    "a line's tap": (23, put("branch", "tap", 1, 1.02)),
    "a tap": (28, put("branch", "tap", -5, 1.01)),
    "a shift": (28, put("branch", "shift", -1, 3)),
    "a transformer's reactance": (28, put("branch", "x", -5, 0.2)),
    "a transformer's charging": (28, put("branch", "b", -1, 0.03)),
    "a leg's reactance": (28, put("branch", "x", -3, 0.07)),
    "a leg off": (28, put("branch", "status", -3, 0)),
    "a DC line off": (23, put("dcline", "status", 0, 0)),
    "a transfer": (29, put("dcline", "pf", 0, 25)),
    "a converter's voltage": (29, put("dcline", "vt", -1, 1.0)),
    "a unit less": (23, lambda n: select(n, "gen", [0, 2, 3, 4]) and None),
    "a line less": (23, lambda n: select(n, "branch", np.arange(len(n.branch)) != 1) and None),
    "a unit more": (23, add_unit),
    "a bus more": (23, add_bus),
    "a bus less": (23, remove_bus),
    "another base": (99, rebase),
    "a load at the star": (99, put("bus", "pd", -1, 2)),
}


def by_number(network):
    return voltages(network)[np.argsort(network.bus.id[~internal_buses(network)])][:8]


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_written_into_the_file(edit, load_text, write, path):
    first, change = EDITS[edit]
    for version in (min(first, 33), 35):
        network = load_text(equipment_text(version), "a.raw")
        network = change(network) or network
        back, notes = write(network)
        np.testing.assert_allclose(by_number(back), by_number(network), atol=1e-7)
        assert ("0.21" in path.read_text()) == ("written anew as" not in notes) == (first < 99)


@pytest.mark.parametrize("seed", range(12))
def test_several_edits_at_once(seed, load_text, write):
    rng = random.Random(seed)
    network = load_text(equipment_text(rng.choice([33, 34, 36])), "a.raw")
    values = [name for name in list(EDITS)[:34] if "swing" not in name and "bus" not in name]
    for name in rng.sample(values, 6):
        network = EDITS[name][1](network) or network
    assert_same_flow(write(network)[0], network)
    network.raw_source = None
    assert_same_flow(write(network)[0], network)


def test_a_file_that_could_not_be_read_is_not_written(load_text, path):
    network = load_text(equipment_text(), "a.raw")
    network.dcline.pf[0] = np.inf
    with pytest.raises(CaseError):
        save_case(network, path)
    assert not path.exists()


def test_limits_and_names_are_written_or_warned_of(load_text, write):
    network = load_text(equipment_text(35), "a.raw")
    network.bus.vmax[0], network.gen.pmax[1], network.branch.rate_b[-2] = 1.07, 160, 77
    network.branch.tap_max[-5] = tap_positions(network, len(network.branch) - 5)[-2]
    network.extra_fields["bus_name"][0] = "O'HARE / \n1, NORTH"
    network.gen.ramp_10[0] = 5
    back, notes = write(network)
    for table in ("bus", "branch"):
        np.testing.assert_allclose(*(to_matrix(getattr(n, table)) for n in (back, network)))
    assert back.branch.tap_step == pytest.approx(network.branch.tap_step, nan_ok=True)
    assert (back.gen.pmax[1], back.extra_fields["bus_name"][0]) == (160, "O`HARE /  1,")
    assert ("gen.ramp_10" in notes, "name is cut" in notes) == (True, True)


@pytest.mark.parametrize("ending", ["Q", "0\nQ", "0\n0\n0"])
def test_records_are_added_to_a_file_that_stops_early(ending, load_text, write):
    text = grid_text().partition("\n0 /\n3,7")[0] + "\n3,7,'1',0,0.1\n" + ending
    network = load_text(text, "a.raw")
    network.bus.bs_min, network.bus.bs_max = np.full(4, -10.0), np.full(4, 20.0)
    network.branch.tap[0] = 1.01
    back = write(network)[0]
    assert_same_flow(back, network)
    assert back.bus.bs_max - back.bus.bs == pytest.approx(20 - network.bus.bs)


@pytest.mark.parametrize("via", ["b.xlsx", "b"])
def test_a_case_from_a_workbook_is_written_with_all_its_facts(via, load_text, write, tmp_path):
    save_case(network := load_text(equipment_text(35), "a.raw"), tmp_path / via)
    back = write(load_case(tmp_path / via))[0]
    assert_same_flow(back, network)
    for table in ("bus", "gen", "branch"):
        found, expected = (getattr(n, table).optional_columns() for n in (back, network))
        for name in expected.keys() - {"vmin_emergency", "vmax_emergency"}:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-9, err_msg=name)
    for name in ("bus_name", "area_name", "gen_circuit", "branch_circuit"):
        assert sorted(back.extra_fields[name]) == sorted(network.extra_fields[name])


def test_a_matpower_case_with_every_oddity(matpower_folder, write):
    network = load_case(matpower_folder / "lib" / "t" / "t_case9_dcline.m")
    network.bus.type[1], network.gen.qmin[0] = 1, -np.inf
    network.gen.qg[1] = network.gen.qmin[1] = network.gen.qmax[1] = 0
    network.dcline.pf[3], network.dcline.vt[3] = -10, 1
    back, notes = write(network)
    assert_same_flow(back, network)
    assert all(word in notes for word in ("gencost", "gen.pc2", "dcline.pmax", "branch.angmin"))


def pandapower_net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, middle, low, far, end = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 0.4))
    pp.create_ext_grid(net, high, vm_pu=1.02)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_line(net, middle, far, 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_transformer(net, far, end, "0.63 MVA 20/0.4 kV", tap_pos=-1)
    net.trafo["tap_side"] = "lv"
    for bus, mw in ((low, 12), (far, 5), (end, 0.3)):
        pp.create_load(net, bus, mw, mw / 4)
    pp.create_sgen(net, far, 2, 0.2)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net, (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def test_a_pandapower_net_has_the_power_flow_of_runpp(write):
    net, expected = pandapower_net()
    back = write(load_case(net))[0]
    np.testing.assert_allclose(voltages(back), expected, atol=1e-8)
    assert (len(transformer_legs(back)), back.bus.pg_fixed[3]) == (1, 2)
    (row,) = np.flatnonzero(back.branch.from_bus == 5)
    assert tap_positions(back, row) == pytest.approx([0.95, 0.975, 1, 1.025, 1.05])


def independent(path, network):
    """The voltages of the real buses by pypowsybl, which reads the file itself."""
    ps = pytest.importorskip("pypowsybl")
    model = ps.network.load(str(path))
    settings = ps.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        voltage_init_mode=ps.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    assert ps.loadflow.run_ac(model, settings)[0].status.name == "CONVERGED"
    names = [f"B{number}" for number in network.bus.id[~internal_buses(network)]]
    buses = model.get_bus_breaker_view_buses().loc[names]
    base = model.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return buses.v_mag.to_numpy() / base * np.exp(1j * np.radians(buses.v_angle.to_numpy()))


@pytest.mark.parametrize("name", ["case14", "case300"])
def test_pypowsybl_finds_the_optimum_of_a_matpower_case(name, write, path):
    solved = solve_opf(name).to_network()
    np.testing.assert_allclose(independent(path, write(solved)[0]), stored(solved), atol=1e-6)


def test_pypowsybl_finds_the_power_flow_of_a_net(write, path):
    net, expected = pandapower_net()
    np.testing.assert_allclose(independent(path, write(load_case(net))[0]), expected, atol=1e-6)


@pytest.mark.parametrize("version", [33, 35])
def test_pypowsybl_finds_the_optimum_in_a_raw_file(version, load_text, write, path):
    network = load_text(
        grid_text(version).replace("O'HARE", "OHARE").replace("-3,'A'", "3,'A'"), "a.raw"
    )
    controls = Controls(taps=FILE, shunts=FILE)
    solved = solve_opf(network, objective="losses", controls=controls).to_network()
    np.testing.assert_allclose(independent(path, write(solved)[0]), stored(solved), atol=1e-6)
