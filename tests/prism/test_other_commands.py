"""Every command takes a PRISM file."""

import csv
import math

import numpy as np
import pytest
from scipy.stats import binom
from support import EXAMPLES, prism
from support.commands import answer, refusal
from support.prism import model, walk

import sparsenet as sn

REPLICAS = EXAMPLES / "replicas.sm"
QUEUE = """ctmc const double load; const int K = 3;
module queue n : [0..K]; [in] n<K -> load : (n'=n+1); [out] n>0 -> 1 : (n'=n-1); endmodule
label "full" = n=K;
rewards "cost" true : n; [in] true : 2; endrewards
"""
FLIP = (
    "dtmc module m x : bool; [] !x -> 0.2 : (x'=true) + 0.8 : true; [] x -> (x'=false); endmodule"
)


@pytest.fixture
def queue(tmp_path):
    (path := tmp_path / "queue.sm").write_text(QUEUE)
    return path


def test_check(queue, tmp_path):
    asked = ['S=? [ "full" ]', "P>0.5 [ F<=T n=1 ]", "R=? [ F false ]"]
    words = [word for text in asked for word in ("--property", text)]
    found = answer(
        "check", queue, *words, "--set", "load=1/2,T=2", "--out", tmp_path / "values.csv"
    )
    assert (found["states"], found["transitions"]) == (4, 6)
    assert [own["text"] for own in found["properties"]] == asked
    assert [own["value"] for own in found["properties"]] == [pytest.approx(1 / 15), True, None]
    assert 0 < found["properties"][0]["error"] < 1e-12
    rows = list(csv.DictReader((tmp_path / "values.csv").open()))
    assert [row["value"] for row in rows[1:]] == ["True", "inf"]


def test_refusals(queue, tmp_path):
    assert "'load' has no value; give --set load=VALUE" in refusal("solve", queue)
    (other := tmp_path / "game.nm").write_text(QUEUE.replace("ctmc", "mdp"))
    assert "game.nm: line 1, column 1: models of type mdp" in refusal("check", other)


def test_solve(queue):
    found = answer("solve", queue, "--set", "load=0.5")
    assert found["queues"]["n"]["mean"] == pytest.approx(11 / 15)
    assert found["labels"] == {"full": pytest.approx(1 / 15)}
    assert found["rewards"] == {"cost": pytest.approx(25 / 15)}
    assert found["rates"] == pytest.approx({"in": 7 / 15, "out": 7 / 15})
    low, high = found["intervals"]["rewards"]["cost"]
    assert low <= 25 / 15 <= high
    assert found["errors"]["labels"]["full"] < 1e-12


def test_sweep_and_design_need_no_value_for_what_varies(queue):
    found = answer("sweep", queue, "--vary", "load=1:2:2", "--vary", "K=1,2")
    assert [row["labels.full"] for row in found["rows"]] == pytest.approx(
        [1 / 2, 1 / 3, 2 / 3, 4 / 7]
    )
    words = ["--vary", "load=0.1:2", "--minimize", "-load", "--subject-to", "labels.full <= 0.25"]
    assert answer("design", queue, *words)["parameters"]["load"] == pytest.approx(1, rel=1e-5)


def test_sensitivities(queue):
    found = sn.stationary(sn.load(queue, load=1, K=1), sensitivity="load").to_dict()
    assert found["sensitivities"]["load"]["labels"]["full"] == pytest.approx(0.25)


def test_a_file_is_known_by_its_text(tmp_path):
    (path := tmp_path / "queue.txt").write_bytes(
        b"\xef\xbb\xbf" + REPLICAS.read_bytes().replace(b"\n", b"\r\n")
    )
    assert sn.load(path).queues == ("up", "away")


def test_moments_stability_and_limit():
    own = model(walk(top=None, up=6, down="2*x"))
    with pytest.warns(sn.SparsenetWarning, match="left out: 'labels.empty'"):
        assert sn.moments(own).to_dict()["rewards"] == {"length": pytest.approx(3)}
    assert sn.stability(own).stable
    assert sn.limit(own).to_dict()["fluid"] == {"x": pytest.approx(3)}
    with pytest.raises(sn.InputError, match="discrete time"):
        sn.moments(model(FLIP))


def test_discrete_time():
    flip = model(FLIP)
    chances = [(1 - (-0.2) ** k) / 6 for k in (1, 2, 9)]
    assert [at.mean("x") for at in sn.transient(flip, [1, 2, 9]).times] == pytest.approx(chances)
    assert sn.stationary(flip).mean("x") == pytest.approx(1 / 6)
    gap = sn.spectral_gap(flip)
    assert (gap.chain, gap.gap, gap.absolute_gap) == (
        "discrete",
        pytest.approx(1.2),
        pytest.approx(0.8),
    )
    passage = sn.passage(flip, "x", times=[3])
    assert (passage.chain, passage.mean_time) == ("discrete", pytest.approx(5))
    assert passage.cdf[0].probability == pytest.approx(1 - 0.8**3)
    with pytest.warns(sn.SparsenetWarning, match="come back takes 6 steps"):
        assert sn.passage(flip, "!x", returning=True).mean_time == pytest.approx(1.2)
    paths = sn.simulate(flip, [0, 1, 2], runs=4000).paths[..., 0]
    assert not (paths[:, 1] & paths[:, 2]).any()
    assert paths.mean(axis=0) == pytest.approx([0, *chances[:2]], abs=0.03)


def test_an_unbounded_dtmc_in_time():
    text = "dtmc module m x : int; [] true -> 0.3 : (x'=x+2) + 0.7 : (x'=x+1); endmodule"
    (at,) = sn.transient(model(text), 200).times
    assert at.marginal("x")[200:281] == pytest.approx(binom.pmf(np.arange(81), 200, 0.3), abs=1e-8)


def test_a_large_action_in_time_and_in_simulation():
    own, heads = model(prism.coins(8)), 8 * 0.75 * (1 - 0.6**3)
    assert sn.transient(own, 3).times[0].rewards["heads"] == pytest.approx(heads)
    found = sn.simulate(own, 3, runs=2000).to_dict()["times"][0]
    assert found["rewards"]["heads"]["mean"] == pytest.approx(heads, rel=0.03)
    assert found["counts"]["toss"]["mean"] == 3


@pytest.mark.parametrize("target", ["full", '"full"', "n=3", "n == 3 and not n < 1"])
def test_a_passage(queue, target):
    assert sn.passage(sn.load(queue, load=1), target).mean_time == pytest.approx(6)


@pytest.mark.parametrize("suffix", [".tra", ".drn"])
@pytest.mark.parametrize("seed", [0, 1])
def test_an_export_has_the_labels_and_the_rewards(seed, suffix, tmp_path):
    own = model(prism.Random(seed).text)
    truth = sn.check(own, ["R=? [ S ]", 'S=? [ "a" ]'])
    written = sn.export(own, tmp_path / f"chain{suffix}")
    assert written.chain == truth.chain
    found = sn.stationary(sn.load(tmp_path / f"chain{suffix}"), reward="r").to_dict()
    assert found["reward"] == pytest.approx(truth[0].value)
    assert found["labels"]["a"] == pytest.approx(truth[1].value)


def test_threads_change_nothing():
    copies = "".join(f"module m{k} = m [x=x{k}, up=up{k}, down=down{k}] endmodule " for k in (1, 2))
    own = model(walk(top=47, up=1, down=0) + copies)
    for threads in (1, 2):
        found = sn.check(own, "P=? [ G<=2 x+x1+x2<100 | x=0 ] * P=? [ F<=2 x>0 ]", threads=threads)
        assert found.states == 48**3
        assert found[0].value == pytest.approx(1 - math.exp(-2), rel=1e-12)


@pytest.mark.petsc
@pytest.mark.parametrize("case", ["random", "wide", "coins", "unbounded", "acyclic"])
def test_ranks_agree_with_one_process(case, tmp_path):
    drawn = prism.Random(2)
    text, asked = {
        "random": (drawn.text, [*drawn.properties, 'filter(first, P=? [ F<=1 "b" ], !"init")']),
        "wide": (prism.ring(90), ["S=? [ t3 ]", "filter(avg, T=? [ F t0 ])"]),
        "coins": (prism.coins(7) + " init true endinit", ["T=? [ F heads=7 ]", "R=? [ C<=4 ]"]),
        "unbounded": (
            walk(top=None, start=1),
            ["R=? [ C<=9 ]", "R=? [ S ]", "R=? [ F x=0 ]", "P=? [ X x=0 ]"],
        ),
        "acyclic": (
            walk(top=30_000, down=0),
            ["T=? [ F x=30000 ]", "P=? [ F<=5 x=9 ]", "R=? [ C<=3 ]"],
        ),
    }[case]
    (path := tmp_path / "model.prism").write_text(text)
    found = answer("check", path, *(word for own in asked for word in ("--property", own)), ranks=2)
    alone = sn.check(path, asked).to_dict()
    assert found["ranks"] == 2
    assert (found["states"], found["transitions"]) == (alone["states"], alone["transitions"])
    for ours, theirs in zip(found["properties"], alone["properties"], strict=True):
        assert ours["value"] == (theirs["value"] and pytest.approx(theirs["value"], rel=1e-7))


@pytest.mark.petsc
def test_a_fault_on_one_rank_ends_them_all(tmp_path):
    (path := tmp_path / "model.sm").write_text(walk(top=50).replace("x<50", "true"))
    assert "it would set x to 51" in refusal("solve", path, ranks=2)
