"""Helmet tables and slot maps, as people save them."""

import csv
import datetime

import numpy as np
import openpyxl
import pytest
import scipy.io
from tools import write_helmet

from opmlive.core.errors import OpmliveError
from opmlive.files.helmets import read_helmet
from opmlive.files.output import write_table
from opmlive.files.slotmap import read_slot_map
from opmlive.geometry.template import builtin_helmet

HELMET = builtin_helmet(2).take(range(0, 288, 7))
MAP = "sensor\tslot\nLJ\tL101\n00:01\tR305\n"


def each_line(change):
    return lambda text: "\n".join(map(change, text.splitlines())) + "\n"


SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "commas": lambda text: text.replace("\t", ","),
    "german excel": lambda text: "sep=;\n" + text.replace("\t", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: ",".join(f'"{x}"' for x in line.replace(".", ",").split("\t"))),
    "spaces": lambda text: text.replace("\t", "   "),
    "stray spaces": lambda text: text.replace("\t", " \t ").replace("\n", " \n"),
    "upper case": str.upper,
    "title and empty rows": lambda text: (
        "Our helmet, März 2024\t\n\t\t\n".encode("cp1252") + text.replace("\n", "\n\t\n").encode()
    ),
    "empty columns": each_line(lambda line: f"\t{line}\t\t"),
    "a row of units": lambda text: text.replace("\n", "\n\t(m)\t(m)\t(m)\n" if "Px" in text else "\n", 1),
    "no header": lambda text: text.split("\n", 1)[1],
    "title, no header": lambda text: "Visit 3\n" + text.split("\n", 1)[1],
    "columns reversed": each_line(lambda line: "\t".join(reversed(line.split("\t")))),
}


def save(path, text, how):
    content = SAVES[how](text)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("how", SAVES)
def test_a_saved_helmet_is_the_clean_one(tmp_path, how):
    helmet = read_helmet(save(tmp_path / "h.csv", write_helmet(tmp_path / "h.tsv", HELMET).read_text(), how))
    assert (helmet.slots, helmet.axes) == (HELMET.slots, HELMET.axes)
    np.testing.assert_allclose(
        np.c_[helmet.positions, helmet.orientations], np.c_[HELMET.positions, HELMET.orientations]
    )


@pytest.mark.parametrize("how", SAVES)
def test_a_saved_map_is_the_clean_one(tmp_path, how):
    assert read_slot_map(save(tmp_path / "m.csv", MAP, how)) == {"LJ": "L101", "00:01": "R305"}


@pytest.mark.parametrize("scale", [1, 100, 1000])
@pytest.mark.parametrize("rows", [range(144), [23, 24, 36, 37, 48]], ids=["full", "patch"])
def test_units_come_from_the_size_of_a_head(tmp_path, scale, rows):
    helmet = builtin_helmet().take(rows)
    np.testing.assert_allclose(read_helmet(write_helmet(tmp_path / "h.tsv", helmet, scale)).positions, helmet.positions)


def test_bare_numbers_make_slots_and_keep_signs(tmp_path):
    full = builtin_helmet(3)
    np.savetxt(tmp_path / "h.txt", np.c_[full.positions, -2.5 * full.orientations])
    helmet = read_helmet(tmp_path / "h.txt")
    assert len(helmet.rows) == 144
    np.testing.assert_allclose(helmet.orientations, -full.orientations, atol=1e-12)


def test_channels_without_geometry_are_left_out_with_a_note(tmp_path):
    path = write_helmet(tmp_path / "h.tsv", HELMET)
    path.write_text(path.read_text() + "A\tn/a\tn/a\tn/a\t0\t0\t1\nB\t0.1\t0\t0\t0\t0\t0\nHelmet: adult S\n")
    helmet = read_helmet(path)
    assert helmet.names == HELMET.names
    assert "A, B" in helmet.notes[0]


def test_a_repeated_row_does_no_harm_and_a_doubled_slot_is_left_out(tmp_path):
    text = write_helmet(path := tmp_path / "h.tsv", HELMET).read_text()
    path.write_text(text + text.splitlines()[1])
    assert read_helmet(path).names == HELMET.names
    path.write_text(text + f"{HELMET.names[0]}\t0.1\t0\t0.05\t1\t0\t0\n")
    helmet = read_helmet(path)
    assert helmet.names == HELMET.names[1:]
    assert f"sharing a slot and axis with another channel: {HELMET.names[0]}" in helmet.notes[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text + "A\t0.1\tabc\t0\t0\t0\t1\n", "line 44: 'abc' should be the number Py"),
        (lambda text: text.replace("\t", ",").replace(".", ","), "decimal commas"),
        (lambda text: "", "empty"),
        (lambda text: text.splitlines()[0], "no channel"),
        (lambda text: text * 2000, "limit"),
    ],
    ids=["text", "ambiguous commas", "empty", "header only", "huge"],
)
def test_a_broken_helmet_is_refused(tmp_path, change, words):
    path = write_helmet(tmp_path / "h.tsv", HELMET)
    path.write_text(change(path.read_text()))
    with pytest.raises(OpmliveError, match=words):
        read_helmet(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_fieldtrip_before_version_7_3(tmp_path, compressed):
    grad = {
        "label": np.array(HELMET.names, object)[:, None],
        "coilpos": HELMET.positions * 100,
        "coilori": HELMET.orientations,
    }
    scipy.io.savemat(tmp_path / "h.mat", {"data": {"grad": grad}}, do_compression=compressed)
    helmet = read_helmet(tmp_path / "h.mat")
    assert helmet.names == HELMET.names
    np.testing.assert_allclose(helmet.positions, HELMET.positions)


def test_a_map_may_have_spares_and_notes_but_no_sensor_twice(tmp_path):
    (path := tmp_path / "m.csv").write_text(
        'Slot;Notes;Sensor ID\nL101;"noisy;\nold";LJ\nL102;;\n;spare;BB\nL103;;none\n'
    )
    assert read_slot_map(path) == {"LJ": "L101"}
    path.write_text(MAP + "lj\tL102\n")
    with pytest.raises(OpmliveError, match="line 2 and in L102 on line 4"):
        read_slot_map(path)


def test_names_never_become_formulas(tmp_path):
    write_table(tmp_path / "t.csv", ["name", "x"], [["=1+1", -0.5]])
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[1] == ["'=1+1", "-0.5"]


def with_header(path, header, numbers, scale=1.0):
    rows = np.c_[HELMET.positions * scale, numbers]
    lines = (",".join([name, *map(str, row)]) for name, row in zip(HELMET.names, rows, strict=True))
    path.write_text("\n".join([header, *lines]))
    return path


ANGLES = np.random.default_rng(0).uniform(-180, 180, (len(HELMET), 3))


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("name,X (in),Y (in),Z (in),Ox,Oy,Oz", 1 / 0.0254),
        ("name,x_inches,y_inches,z_inches,nx,ny,nz", 1 / 0.0254),
        ("name,x,y,z,nx,ny,nz\n,in,in,in,,,", 1 / 0.0254),
        ("name,x [mm],y [mm],z [cm],nx,ny,nz", np.array([1000, 1000, 100])),
        ("name,x (m),y (m),z (m),nx,ny,nz", 1000),
        ("name,x,y,z,Rx,Ry,Rz", 1),
        ("Kanal,Ort 1,Ort 2,Ort 3,u,v,w", 1000),
    ],
)
def test_clear_headings_are_read(tmp_path, header, scale):
    helmet = read_helmet(with_header(tmp_path / "h.csv", header, HELMET.orientations, scale))
    np.testing.assert_allclose(helmet.positions, HELMET.positions)
    np.testing.assert_allclose(helmet.orientations, HELMET.orientations)


@pytest.mark.parametrize(
    ("header", "numbers", "words"),
    [
        ("name,x,y,z,Rx,Ry,Rz", ANGLES, "'Rx', 'Ry', 'Rz' look like angles"),
        ("name,x,y,z,yaw,pitch,roll", np.radians(ANGLES), "'yaw', 'pitch', 'roll' look like angles"),
        ("name,x,y,z,Ox (deg),Oy (deg),Oz (deg)", ANGLES, "'Ox .deg.'.* look like angles"),
        ("name,x,y,z,a,b,c", ANGLES, "'a', 'b', 'c' vary too much"),
        ("", ANGLES, "vary too much"),
        ("name,y,x,z,u,v,w", HELMET.orientations, "'name', 'y', 'x'.* do not say"),
        ("name,x (px),y (px),z (px),nx,ny,nz", HELMET.orientations, "'x .px.' is not in m"),
        ("name,x (a),y,z,nx,ny,nz,x (b)", np.c_[HELMET.orientations, ANGLES[:, 0]], "'x .a.'.* and 'x .b.'"),
    ],
)
def test_unclear_headings_are_named(tmp_path, header, numbers, words):
    with pytest.raises(OpmliveError, match=words):
        read_helmet(with_header(tmp_path / "h.csv", header, numbers))


@pytest.mark.parametrize("scale", [1, 100, 1000])
def test_a_reference_sensor_is_left_out_and_a_lone_one_across_the_head_is_not(tmp_path, scale):
    patch = builtin_helmet().take([23, 24, 25, 36, 37, 38, 48, 140])
    path = write_helmet(tmp_path / "h.tsv", patch, scale)
    path.write_text(path.read_text() + f"ref\t0\t{-0.5 * scale}\t0\t0\t0\t1\n")
    helmet = read_helmet(path)
    np.testing.assert_allclose(helmet.positions, patch.positions)
    assert "as reference sensors do: ref." in helmet.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "Slot No.,Sensor S/N\nL101,LJ\nR305,00:01",
        "Steckplatz,Sensor\nL101,LJ\nR305,00:01",
        "Sensor,Slot (old),Slot\nLJ,L102,L101\n00:01,R306,R305",
        "Sensor,Slot,,Sensor,Slot\nLJ,L101,,00:01,R305",
        "slot,sensor,slot.1,sensor.1\nL101,LJ,R305,00:01\nL102,,,",
        "sensor,slot\nLJ,L101\n00:01,R305\n,L102\n,L103\n,L104",
    ],
)
def test_clear_maps_are_read(tmp_path, text):
    (path := tmp_path / "m.csv").write_text(text)
    assert read_slot_map(path) == {"LJ": "L101", "00:01": "R305"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Sensor,Slot (old),Slot (new)\nLJ,L102,L101", "'Slot .old.' .column 2. and 'Slot .new.'"),
        ("Sensor,Slot,New slot\nLJ,L102,L101", "'Slot' .column 2. and 'New slot'"),
        ("Fühler,Steckplatz\nLJ,L101", "'Fühler' and 'Steckplatz' look like headings"),
        ("A,L101,E,R101\nB,L102,F,R102\nC,L103\nD,L104\nG,L105\nH,L106", "line 1: there are more than two cells"),
        ("A,L101\nB,L102,noisy\nC,L103\nD,L104", "line 2: there are more than two cells"),
    ],
)
def test_unclear_maps_are_refused(tmp_path, text, words):
    (path := tmp_path / "m.csv").write_text(text, encoding="utf-8")
    with pytest.raises(OpmliveError, match=words):
        read_slot_map(path)


def test_a_workbook_as_excel_stores_it(cli, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Remember to charge the scanner"])
    sheet = book.create_sheet("Visit 3")
    for row in (["Our map"], [], ["#", "Sensor", "Slot"], [1, datetime.time(0, 1), "R305"], [2, 12.0, " L101"]):
        sheet.append(row)
    book.save(path := tmp_path / "m.xlsx")
    assert cli.json("inspect", path)["channels"] == [{"name": "00:01", "slot": "R305"}, {"name": "12", "slot": "L101"}]
    book.copy_worksheet(sheet)
    book.save(path)
    assert "Visit 3, Visit 3 Copy" in cli.error("inspect", path)
    path.write_bytes(path.read_bytes()[:900])
    assert "cannot be read" in cli.error("inspect", path)


def test_a_map_beyond_the_limit_is_refused(cli, tmp_path):
    (path := tmp_path / "m.csv").write_text("sensor,slot\n" + "".join(f"S{n},L{n}\n" for n in range(30_000)))
    assert "the limit is 5,000" in cli.error("inspect", path)


def test_a_table_may_state_the_heads_frame(tmp_path):
    lines = write_helmet(path := tmp_path / "h.tsv", HELMET).read_text().splitlines()
    assert read_helmet(path).to_head is None
    path.write_text("\n".join([f"{lines[0]}\tframe", *(f"{line}\thead" for line in lines[1:])]))
    np.testing.assert_array_equal(read_helmet(path).to_head, np.eye(4))
