"""Every field of PSS/E's files acts as the table in ``fields`` says, and the manual shows that."""

import copy
import re
from pathlib import Path

import pytest
from raw_support import equipment, equipment_text, rop_text

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.costs import rop
from eciopf.cases.formats.psse import participation
from eciopf.cases.formats.psse.fields import INL_FIELDS, RAW_FIELDS, ROP_FIELDS, UNMODELLED_SECTIONS
from eciopf.cases.formats.psse.layouts import HEADER, VERSIONS, layouts

OTHER_VALUES = ("2", "0", "1", "0.95", "5", "1000", "'X'")
LINES = {"first line": {36: [HEADER]}} | {
    section: {v: layouts(v)[section] for v in VERSIONS if section in layouts(v)}
    for section in RAW_FIELDS.keys() - {"first line"}
}


def names_of(groups):
    return [name for group in groups for name in group.names.split()]


def test_the_table_has_each_field_once():
    sections = {name for v in VERSIONS for name, lines in layouts(v).items() if lines}
    assert RAW_FIELDS.keys() == sections | {"first line"}
    for section, groups in RAW_FIELDS.items():
        fields = {name for lines in LINES[section].values() for line in lines for name in line}
        assert sorted(names_of(groups)) == sorted(fields)
    for section, fields in rop.SECTIONS.items():
        points = list(rop.POINT) * ("NPAIRS" in fields)
        assert sorted(names_of(ROP_FIELDS.get(section, []))) == sorted(fields.split() + points)
    assert sorted(names_of(INL_FIELDS["governor"])) == sorted(participation.COLUMNS)


def check(group, name, unchanged, outcomes):
    """An outcome is the content and the warnings of a file with another value, or None."""
    if group.use == "irrelevant":
        assert all(outcome == unchanged for outcome in outcomes), name
    elif group.use == "warning":
        assert any(found and set(found[1]) - set(unchanged[1]) for found in outcomes), name
    else:
        assert any(found and found[0] != unchanged[0] for found in outcomes), name


def variations(records, layout, name, values):
    """The records with another value: in every place, and then in one at a time."""
    for value in values:
        yield [[line | {name: value} for line in record] for record in records]
    for value in values if len(values) > 1 else ():
        for k, record in enumerate(records):
            for line, columns in zip(range(len(record)), layout, strict=False):
                if name in columns:
                    changed = copy.deepcopy(records)
                    changed[k][line][name] = value
                    yield changed


@pytest.mark.parametrize("section", RAW_FIELDS)
def test_each_field_of_a_raw_file_acts_as_listed(section, load_text, content):
    def outcome(version, records=None, header=None):
        sections = equipment() | ({section: records} if records else {})
        try:
            network = load_text(equipment_text(version, sections, header), "a.raw")
        except CaseError:
            return None
        return content(network), network.warnings

    def outcomes(version, name, values):
        if section == "first line":
            return (outcome(version, header={name: value}) for value in values)
        changed = variations(equipment()[section], LINES[section][version], name, values)
        return (outcome(version, records) for records in changed)

    unchanged = {}
    for group in RAW_FIELDS[section]:
        for name in group.names.split():
            version = max(v for v, lines in LINES[section].items() if any(name in x for x in lines))
            if version not in unchanged:
                unchanged[version] = outcome(version)
            values = OTHER_VALUES[:1] if group.use == "irrelevant" else OTHER_VALUES
            found = outcomes(version, name, values)
            if name in ("I", "REV") and section in ("bus", "first line"):
                assert None in found  # the other records then no longer fit
            else:
                check(group, name, unchanged[version], found)


ROP = {
    "generator dispatch": ["1,'1',1,1", "2,'1',1,2", "8,'1',1,2", "7,'W',1,3"],
    "dispatch table": ["1,250,0,1,1,1,1", "2,300,0,1,2,1,1", "3,100,0,1,3,1,1", "5,99,0,1,1,1,2"],
    "linear cost": ["1,'A',2", "0,0", "300,3000"],
    "quadratic cost": ["1,'B',7,2", "0,10", "100,20"],
    "polynomial cost": ["1,'C',1,10,0.1,0.001,3", "2,'D',0,20"],
}
INL = {"governor": ["1,'1',4,1,0,0.05,0", "2,'1',4,2,0,0.04,0"]}
# Other values of these break the file's references, or the count of its lines.
STRUCTURE = ("BUS", "GENID", "TBL", "NPAIRS", "I", "ID")


@pytest.mark.parametrize("section", [*ROP_FIELDS, *INL_FIELDS])
def test_each_field_of_a_rop_or_inl_file_acts_as_listed(section, load_text, content, tmp_path):
    case = load_text(equipment_text(), "a.raw")

    def outcome(lines):
        try:
            if section == "governor":
                (path := tmp_path / "a.inl").write_text("\n".join([*lines, "0"]))
                return participation.read_inl(path, case, warnings := []).tolist(), warnings
            texts = ["\n".join(part) for part in (ROP | {section: lines}).values()]
            (path := tmp_path / "a.rop").write_text(rop_text(*texts))
            network = load_case(case, costs=path)
        except CaseError:
            return None
        return content(network), network.warnings

    def outcomes(name):
        columns = rop.SECTIONS.get(section, " ".join(participation.COLUMNS)).split()
        row, position = (2, "XY".index(name)) if name in "XY" else (0, columns.index(name))
        for k in (row, row + 1):
            for value in OTHER_VALUES if k < len(lines) else ():
                fields = lines[k].split(",")
                fields[position : position + 1] = [value]
                yield outcome([*lines[:k], ",".join(fields), *lines[k + 1 :]])
            if group.use == "irrelevant":
                return

    lines = (ROP | INL)[section]
    for group in (ROP_FIELDS | INL_FIELDS)[section]:
        for name in group.names.split():
            if name in STRUCTURE:
                assert None in outcomes(name), name
            else:
                check(group, name, outcome(lines), outcomes(name))


def test_each_other_section_is_only_labels_or_draws_a_warning(load_text):
    unread = [name for name, lines in layouts(36).items() if not lines]
    labels = {"zone", "owner", "load type", "interface element"}
    assert set(unread) == {*UNMODELLED_SECTIONS, *labels, "impedance correction"}
    for name in UNMODELLED_SECTIONS:
        closing = f"0 / end of {name} data"
        text = equipment_text(36).replace(closing, f"'NAME',1,1\n{closing}")
        assert any(f"{name} data are not modelled" in w for w in load_text(text, "a.raw").warnings)


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[4] / "docs" / "psse-fields.md").read_text(encoding="utf-8")
    expected = [
        (section, group.names.replace(" ", ", "), group.use, group.text)
        for section, groups in (RAW_FIELDS | ROP_FIELDS | INL_FIELDS).items()
        for group in groups
    ]
    row = r"^\| (.+) \| (.+) \| (modelled|irrelevant|warning) \| (.+) \|$"
    assert re.findall(row, page, re.MULTILINE) == expected
    assert all(name in " ".join(page.split()) for name in UNMODELLED_SECTIONS)
