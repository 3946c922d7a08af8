"""What we write is read by us and by others; and a damaged copy yields only our own errors."""

import bz2
import gzip
import json
import lzma
import sys
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.damage import damaged

import sparsenet as sn

TARGETS = [("q.mtx", None), ("q.npz", None), ("q.tra", None), ("q.tra", "storm")]
TARGETS += [("q.drn", None), ("q.petsc", None), ("q.csv", None)]
STEPS = [[0.5, 0.5, 0], [0.1, 0.2, 0.7], [1, 0, 0]]


@pytest.fixture(scope="module")
def shop(example):
    model = example("repair-shop")
    return model, sn.stationary(model, max_queue=5)


@pytest.mark.parametrize(("name", "dialect"), TARGETS)
def test_round_trip(tmp_path, shop, name, dialect):
    model, solved = shop
    found = sn.export(model, tmp_path / name, format=dialect, max_queue=5, distribution=True)
    assert (found.states, found.transitions) == (solved.states, solved.transitions)
    assert set(found.files) == set(map(str, tmp_path.iterdir()))
    again = sn.stationary(sn.load(tmp_path / name)).probability
    assert again == pytest.approx(solved.probability, rel=1e-13)
    table, law = (
        np.loadtxt(tmp_path / f"q.{n}.csv", delimiter=",", skiprows=1)
        for n in ("states", "distribution")
    )
    assert (table[:, 1:] == solved.queue_lengths).all()
    assert (law[:, 1] == solved.probability).all()
    assert json.loads((tmp_path / "q.record.json").read_text())["parameters"]["load"] == 3
    sn.export(STEPS, tmp_path / name, format=dialect)
    assert sn.stationary(sn.load(tmp_path / name)).chain == "discrete"


def test_variables_and_labels_are_kept(tmp_path, shop):
    sn.export(shop[0], tmp_path / "q.tra", max_queue=5)
    chain = sn.load(tmp_path / "q.tra")
    assert sn.stationary(chain, reward="waiting").reward == pytest.approx(shop[1].mean("waiting"))
    by_model = sn.passage(shop[0], "working == 0", max_queue=5).mean_time
    assert sn.passage(chain, "working=0").mean_time == pytest.approx(by_model, rel=1e-12)


def test_scipy_reads_ours(tmp_path, shop):
    matrix = sn.generator(shop[0], 5).matrix
    for name, read in (("q.mtx", scipy.io.mmread), ("q.npz", sp.load_npz)):
        sn.export(shop[0], tmp_path / name, max_queue=5)
        assert abs(read(tmp_path / name) - matrix).max() == 0


@pytest.mark.parametrize(
    ("installed", "asked", "bits"), [(64, None, 64), (32, None, 32), (32, 64, 64)]
)
def test_the_width_of_petscs_indices(tmp_path, monkeypatch, installed, asked, bits):
    (include := tmp_path / "arch" / "include").mkdir(parents=True)
    (include / "petscconf.h").write_text("#define PETSC_USE_64BIT_INDICES 1\n" * (installed == 64))
    monkeypatch.setenv("PETSC_DIR", str(tmp_path))
    monkeypatch.setenv("PETSC_ARCH", "arch")
    for name in ("petsc4py", "petsc4py.PETSc"):
        monkeypatch.setitem(sys.modules, name, None)
    sn.export(STEPS, path := tmp_path / "q.petsc", index_bits=asked)
    assert np.fromfile(path, f">i{bits // 8}", 4).tolist() == [1211216, 3, 3, 6]
    assert sn.stationary(sn.load(path)).probability == pytest.approx(np.array([16, 10, 7]) / 33)


@pytest.mark.petsc
def test_petsc_reads_ours(tmp_path, shop):
    from sparsenet.solvers.engines.petsc_comm import PETSc

    sn.export(shop[0], tmp_path / "q.petsc", max_queue=5)
    matrix = PETSc.Mat().load(PETSc.Viewer().createBinary(str(tmp_path / "q.petsc"), "r"))
    assert sn.stationary(matrix).probability == pytest.approx(shop[1].probability, rel=1e-13)


@pytest.mark.parametrize("name", ["q.drn", "q.tra"])
def test_storm_agrees(tmp_path, shop, name):
    stormpy, path = pytest.importorskip("stormpy"), str(tmp_path / name)
    model, solved = shop
    sn.export(model, path, max_queue=5, format="storm" if name == "q.tra" else None)
    if name == "q.tra":
        theirs = stormpy.build_model_from_explicit(path, str(tmp_path / "q.lab"))
    else:
        theirs = stormpy.build_model_from_drn(path)
    (formula,) = stormpy.parse_properties('S=? ["init"]')
    start = theirs.initial_states[0]
    value = stormpy.model_checking(theirs, formula)[start]
    assert value == pytest.approx(solved.probability[start], rel=1e-5)


def test_a_failed_export_leaves_nothing(tmp_path, shop):
    (tmp_path / "q.mtx").write_text("earlier")
    (tmp_path / "q.states.csv").mkdir()
    with pytest.raises(sn.InputError, match="cannot be written"):
        sn.export(shop[0], tmp_path / "q.mtx", max_queue=5)
    assert (tmp_path / "q.mtx").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("packer", [gzip, lzma, bz2])
def test_compressed(tmp_path, packer):
    sn.export(STEPS, tmp_path / "q.mtx")
    (tmp_path / "q.mtx.gz").write_bytes(packer.compress((tmp_path / "q.mtx").read_bytes()))
    assert (sn.load(tmp_path / "q.mtx.gz").matrix.toarray() == STEPS).all()


@pytest.mark.parametrize(("name", "dialect"), [*TARGETS, ("q.npy", None)])
def test_fuzzing(tmp_path, shop, name, dialect):
    if name == "q.npy":
        np.save(tmp_path / name, STEPS)
    else:
        sn.export(shop[0], tmp_path / name, format=dialect, max_queue=3)
    paths = [p for p in sorted(tmp_path.iterdir()) if "states" not in p.name]
    rng, refused = np.random.default_rng(0), 0
    for k in range(200):
        clean = (path := paths[k % len(paths)]).read_bytes()
        path.write_bytes(damaged(gzip.compress(clean, mtime=0) if k % 10 == 9 else clean, rng))
        try:
            with warnings.catch_warnings(action="ignore", category=sn.SparsenetWarning):
                assert sn.stationary(sn.load(tmp_path / name)).probability.sum() == pytest.approx(1)
        except sn.SparsenetError:
            refused += 1
        path.write_bytes(clean)
    assert refused > 50


def test_the_record_has_the_provenance_and_opens_as_a_result(tmp_path):
    written = sn.export(sn.example("repair-shop"), tmp_path / "q.mtx", max_queue=5, record=True)
    record = json.loads((tmp_path / "q.record.json").read_text())
    assert {"version", "model", "parameters", "max_queue", "source"} < record.keys()
    assert record["provenance"] == written.to_dict()["provenance"]
    opened = sn.load_result(tmp_path / "q.record.json")
    assert opened.files == ("q.mtx", "q.states.csv", "q.record.json")
    origin = opened.provenance
    assert sn.export(sn.from_dict(origin.model), **origin.options).states == opened.states == 24
