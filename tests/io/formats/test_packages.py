"""Workbooks, and the files of MATLAB, SciPy and Harwell-Boeing."""

import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp
from support import ROOT
from support.commands import refusal
from support.damage import damaged

import sparsenet as sn
from sparsenet.io import files
from sparsenet.io.formats.tabular import workbook

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
FILES = ROOT / "tests/io/files"
CYCLE, LAW = np.array([[-1.0, 1, 0], [0, -2, 2], [4, 0, -4]]), np.array([4, 2, 1]) / 7
WEATHER = [[None, "sun", "rain"], ["sun", 0.9, 0.1], ["rain", 0.4, 0.6]]


def law(path, **options):
    return sn.stationary(sn.load(path, **options)).probability


def book(path, style=None, **sheets):
    written = openpyxl.Workbook()
    written.remove(written.active)
    for name, rows in sheets.items():
        sheet = written.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet for cell in row if style):
            cell.number_format = style
    written.save(path)
    return path


def edited(path, member, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in (members | {member: members[member].replace(old, new)}).items():
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize(
    ("name", "sheet", "right"),
    [
        ("one.mat", None, LAW),
        ("two.mat", "Q", LAW),
        ("three.rua", None, LAW),
        ("one.xlsx", None, [0.8, 0.2]),
        ("two.xlsx", "winter", [0.25, 0.75]),
    ],
)
def test_sample(name, sheet, right):
    assert law(FILES / name, sheet=sheet) == pytest.approx(right)


@pytest.mark.parametrize(
    ("name", "parts"), [("two.mat", "'P', 'Q'"), ("two.xlsx", "'summer', 'winter'")]
)
def test_several_matrices_need_a_choice(name, parts):
    message = refusal("solve", FILES / name)
    assert parts in message
    assert "--sheet" in message


def test_a_sheet_with_a_title_a_margin_and_notes_beside_it(tmp_path):
    rows = [["Weather"], [], *([None, *row] for row in WEATHER)]
    found = sn.stationary(sn.load(book(tmp_path / "w.xlsx", about=[["Read me"]], data=rows)))
    assert found.likeliest == pytest.approx({"sun": 0.8, "rain": 0.2})
    assert "'about'" in found.warnings[0]


def test_cells_shown_as_percentages_and_numbers_as_labels(tmp_path):
    assert law(book(tmp_path / "w.xlsx", "0%", data=WEATHER)) == pytest.approx([0.8, 0.2])
    path = book(tmp_path / "w.xlsx", data=[[None, 2, 1], [1, 0.1, 0.9], [2, 0.6, 0.4]])
    assert sn.stationary(sn.load(path)).likeliest == pytest.approx({"1": 0.8, "2": 0.2})


def test_a_formula_counts_only_as_its_saved_value(tmp_path):
    path = book(tmp_path / "w.xlsx", data=[*WEATHER[:2], ["rain", 0.4, "=7*B3"]])
    with pytest.raises(sn.InputError, match="C3 has a formula"):
        law(path)
    with zipfile.ZipFile(path) as archive:
        empty = b"<v />" if b"<v />" in archive.read("xl/worksheets/sheet1.xml") else b"<v></v>"
    edited(path, "xl/worksheets/sheet1.xml", empty, b"<v>0.6</v>")
    assert law(path) == pytest.approx([0.8, 0.2])


def test_a_workbook_has_limits(tmp_path, monkeypatch):
    path = book(tmp_path / "w.xlsx", data=WEATHER)
    entities = b'<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><worksheet '
    with pytest.raises(sn.InputError, match=r"not a sound \.xlsx"):
        law(edited(path, "xl/worksheets/sheet1.xml", b"<worksheet ", entities))
    monkeypatch.setattr(workbook, "MAX_CELLS", 8)
    with pytest.raises(sn.InputError, match="over 8 cells"):
        law(book(path, data=WEATHER))


def test_a_reward_from_another_sheet(tmp_path):
    path = book(
        tmp_path / "w.xlsx", data=WEATHER, costs=[["state", "cost"], ["rain", 10], ["sun", 0]]
    )
    assert sn.stationary(
        sn.load(path, sheet="data"), reward=f"{path}:costs"
    ).reward == pytest.approx(2)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("kind", [np.array, sp.csc_array])
def test_matlab(tmp_path, kind, options):
    scipy.io.savemat(tmp_path / "q.mat", {"Q": kind(CYCLE), "n": 3, "cost": [7.0, 0, 0]}, **options)
    found = sn.stationary(sn.load(tmp_path / "q.mat"), reward="cost")
    assert (found.probability, found.reward) == (pytest.approx(LAW), pytest.approx(4))


def test_a_compressed_variable_has_the_limit_of_any_archive(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "q.mat", {"Q": np.zeros((500, 500))}, do_compression=True)
    check = files.check_unpacked
    monkeypatch.setattr(files, "check_unpacked", lambda size, most=None: check(size, 10**6))
    with pytest.raises(sn.InputError, match="unpack"):
        sn.load(tmp_path / "q.mat")


def test_harwell_boeing_as_scipy_and_as_fortran_write_it(tmp_path):
    scipy.io.hb_write(tmp_path / "q.hb", sp.csc_array(CYCLE))
    assert law(tmp_path / "q.hb") == pytest.approx(LAW)
    lines = [
        "a symmetric walk".ljust(72) + "KEY",
        f"{3:14}{1:14}{1:14}{1:14}{0:14}",
        f"{'RSA':14}{3:14}{3:14}{2:14}{0:14}",
        f"{'(4I1)':16}{'(2I1)':16}{'(1P2D9.3)':20}",
        "1233",
        "23",
        "2.000D+005.000D-01",
    ]
    (tmp_path / "q.rsa").write_text("\n".join(lines) + "\n")
    assert sn.load(tmp_path / "q.rsa").matrix.toarray().tolist() == [
        [0, 2, 0],
        [2, 0, 0.5],
        [0, 0.5, 0],
    ]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_every_layout_of_an_npz(tmp_path, layout):
    sp.save_npz(tmp_path / "q.npz", sp.csr_array(CYCLE).asformat(layout))
    assert law(tmp_path / "q.npz") == pytest.approx(LAW)


@pytest.mark.parametrize(
    ("layout", "change", "cause"),
    [
        ("csr", {"indices": [0, 1, 1, 2, 0, 10**6]}, "not a sound"),
        ("csr", {"indices": [0, 1, 1, 2, 0, -1]}, "not a sound"),
        ("csr", {"indices": [0, 1.5, 1, 2, 0, 2]}, "not a sound"),
        ("csr", {"indptr": [0, 10**6, 4, 6]}, "not a sound"),
        ("csr", {"indptr": [0, 10**6, 0, 0]}, "not a sound"),
        ("csr", {"indptr": [0, 2, 4, 4]}, "not a sound"),
        ("csr", {"format": "lil"}, "not a sound"),
        ("csr", {"data": np.array([{}] * 6)}, "Python objects"),
        ("bsr", {"indices": [0, 1, 1, 2, 0, 3]}, "not a sound"),
        ("coo", {"shape": [2, 2]}, "not a sound"),
        ("coo", {"shape": [10**12, 10**12]}, "claims"),
        ("dia", {"shape": [10**12, 10**12]}, "claims"),
    ],
)
def test_an_npz_whose_arrays_disagree(tmp_path, layout, change, cause):
    sp.save_npz(tmp_path / "q.npz", sp.csr_array(CYCLE).asformat(layout))
    with np.load(tmp_path / "q.npz") as arrays:
        changed = dict(arrays) | change
    np.savez(tmp_path / "q.npz", **changed)
    with pytest.raises(sn.InputError, match=cause):
        sn.load(tmp_path / "q.npz")


def test_an_npz_takes_no_memory_on_the_word_of_a_header(tmp_path):
    sp.save_npz(tmp_path / "q.npz", sp.csr_array(CYCLE))
    edited(tmp_path / "q.npz", "data.npy", b"(6,), }" + b" " * 12, b"(6000000000000,), }")
    with pytest.raises(sn.InputError, match="size that it announces"):
        sn.load(tmp_path / "q.npz")


@pytest.mark.parametrize(
    "name", ["one.mat", "two.mat", "three.rua", "one.xlsx", "branch-reward.umb"]
)
def test_fuzzing(tmp_path, name):
    rng, refused, path = np.random.default_rng(0), 0, tmp_path / name
    for _ in range(150):
        path.write_bytes(damaged((FILES / name).read_bytes(), rng))
        try:
            assert law(path).sum() == pytest.approx(1)
        except sn.SparsenetError:
            refused += 1
    assert refused > 30
