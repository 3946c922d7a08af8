"""Layouts as people and other tools write them, and what is refused."""

import pytest
from support.commands import python

import sparsenet as sn

SAME = {
    "square.csv": "0,2\n3,0\n",
    "labelled.csv": ",up,down\nup,-2,2\ndown,3,-3\n",
    "spelling.csv": ",UP,wo\u0308rn\nup,-2,2\nw\u00f6rn,3,-3\n",
    "rows.csv": "from,to,rate\nup,down,2\ndown,up,1\ndown,up,2\n",
    "european.csv": "Rates of my chain\n\nFrom;To;Rate\nup;down;2,0\n\ndown;up;3,0\n",
    "array.mtx": "%%MatrixMarket matrix array real general\n2 2\n0\n3\n2\n0\n",
    "rows.tra": "2 2\n0 2:1\n1 3:0\n",
    "storm.tra": "ctmc\n0 1 2\n1 0 3\n",
}
REFUSED = {
    "mdp.tra": ("2 2 2\n0 0 1 1\n1 0 0 1\n", "nondeterministic"),
    "mdp.drn": ("@type: MDP\n@parameters\n\n@model\n", "nondeterministic"),
    "p.drn": ("@type: DTMC\n@parameters\np q\n@nr_states\n1\n@model\n", "parametric"),
    "huge.mtx": (
        "%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n1 2 1\n",
        "claims",
    ),
    "short.tra": ("2 3\n0 1 2\n1 0 3\n", "cut short"),
    "spoilt.csv": ("from,to,rate\na,b,n/a\nb,a,1\n", "line 2: 'n/a'"),
    "bare.csv": ("a,b,1\nb,c,n/a\nc,a,1\nc,b,1\n", "line 2: 'n/a'"),
    "labels.csv": (",a,b\na,0,1\nc,1,0\n", "same labels.*'b', 'c'"),
    "negative.csv": ("0,-2\n3,0\n", "0 or more"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAME)
def test_layout(tmp_path, name, encoding):
    (tmp_path / name).write_text(SAME[name], encoding, newline="\r\n")
    assert sn.stationary(sn.load(tmp_path / name)).probability == pytest.approx([0.6, 0.4])


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(tmp_path, name):
    (tmp_path / name).write_text(REFUSED[name][0])
    with pytest.raises(sn.InputError, match=f"{name}.*{REFUSED[name][1]}"):
        sn.stationary(sn.load(tmp_path / name))


def test_names_serve_as_starts_targets_and_rewards(tmp_path):
    (tmp_path / "q.csv").write_text("from,to,rate\nté,=down,2\n=down,té,3\n", "utf-8")
    (tmp_path / "f.csv").write_text("state,cost\n=down,10\nté,0\n", "utf-8")
    chain = sn.load(tmp_path / "q.csv")
    assert sn.passage(chain, "=down", start="té").mean_time == pytest.approx(0.5)
    found = sn.stationary(chain, reward=tmp_path / "f.csv")
    assert found.reward == pytest.approx(4)
    found.save(tmp_path / "x.csv")
    assert "\n'=down," in (tmp_path / "x.csv").read_text("utf-8")


def test_names_that_are_almost_alike_get_a_warning(tmp_path):
    (tmp_path / "q.csv").write_text("from,to,rate\nUp,down,2\ndown,up,3\n")
    with pytest.warns(sn.SparsenetWarning, match="'Up' and 'up'"):
        sn.load(tmp_path / "q.csv")


@pytest.mark.parametrize("name", ["three.csv", "repair.tra", "one.xlsx", "one.mat"])
def test_every_file_is_closed(name):
    script = f"import gc, sparsenet; sparsenet.load('tests/io/files/{name}'); gc.collect()"
    done = python("-W", "error", "-c", script)
    assert (done.returncode, done.stderr) == (0, "")
