import numpy as np
import pytest
from scipy.stats import norm, poisson

import sparsenet as sn

QUEUE = sn.jackson(queues={"café": {"arrival": 3, "service": 1, "servers": "inf"}})


def named(result, name):
    return [a for a in result.approximations if a.name == name]


@pytest.mark.parametrize(("alpha", "time"), [(0.5, None), (1, None), (1.5, None), (1, 0.5)])
def test_the_distance_to_the_gaussian_limit_falls(example, alpha, time):
    found = sn.validate(
        example("modulated-queue"), scale=[3, 30, 100 if time else 300], alpha=alpha, time=time
    )
    first, middle, last = named(found, "gaussian")
    assert first.total_variation > middle.total_variation > last.total_variation >= last.kolmogorov
    assert last.order == pytest.approx(0.5, abs=0.3)
    assert found.holds


def test_the_scores_of_a_poisson_queue():
    with pytest.warns(sn.SparsenetWarning, match="left out"):
        (found,) = sn.validate(QUEUE, scale=10).approximations
    counts = np.arange(-100, 200)
    gaps = np.diff(norm.cdf(np.append(-101, counts) + 0.5, 30, 30**0.5)) - poisson.pmf(counts, 30)
    assert found.total_variation == pytest.approx(np.abs(gaps).sum() / 2, abs=1e-8)
    assert found.kolmogorov == pytest.approx(np.abs(gaps.cumsum()).max(), abs=1e-8)


@pytest.mark.parametrize(
    ("alpha", "best"), [(0, "quasi-stationary-mixture"), (2, "averaged-environment")]
)
def test_each_extreme_has_its_approximation(alpha, best):
    regimes = {"x": {"switch": {"y": 1}}, "y": {"speed": {"a": 0.5}, "switch": {"x": 2}}}
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 4}}, environment=regimes)
    with pytest.warns(sn.SparsenetWarning, match="gaussian"):
        found = sn.validate(model, scale=[100, 1000], alpha=alpha)
    assert named(found, best)[1].order == pytest.approx(1, abs=0.05)


def test_a_singular_limit_is_far_in_total_variation():
    graph = {
        "shape": "ring",
        "size": 2,
        "arrival": 1,
        "service": 3,
        "onward": 0.5,
        "failure": 1,
        "repair": 1,
    }
    found = sn.validate(sn.unreliable_links(graph=graph), scale=30, alpha=0.5)
    assert 0.8 < named(found, "gaussian")[0].total_variation <= 1


@pytest.mark.parametrize(
    "text",
    [
        "café,probability\n2,0.5\n3,0.5\n",
        "\ufeffMy guess\r\n\r\nCAFÉ;Probability\r\n2;0,5\r\n;\r\n3;0,5\r\n",
        "n,café\n2,0.5\n3,0.5\n",
        "queue,n,probability\ncafé,2,0.5\ncafé,3,0.5\n",
        "café\n2\n3\n3\n2\n",
    ],
)
def test_every_layout_gives_the_same_score(tmp_path, text):
    (tmp_path / "mine.csv").write_text(text, encoding="utf-8", newline="")
    (found,) = sn.validate(QUEUE, against=tmp_path / "mine.csv").approximations
    assert found.total_variation == pytest.approx(1 - poisson.pmf([2, 3], 3).sum())
    assert found.mean_error == {"café": pytest.approx(-0.5)}


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_our_own_files_score_as_they_should(example, tmp_path, suffix):
    model, path = example("phase-type-links"), tmp_path / f"x.{suffix}"
    sn.transient(model, [1, 2], tol=1e-10).save(path)
    assert sn.validate(model, against=path, time=1).approximations[0].total_variation < 1e-8
    sn.simulate(model, [1, 2], runs=20_000).save(path)
    (found,) = sn.validate(model, against=path, time=1).approximations
    assert found.total_variation == pytest.approx(found.noise, rel=0.3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cafe,probability\n1,1\n", "did you mean 'café'"),
        ("café,probability\n1,0.5\n", "sum to 0.5"),
        ("café,probability\n1,0.5\n2,half\n", "line 3"),
        ("café\n1.5\n", "whole numbers"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_mistakes_in_the_file(tmp_path, text, cause):
    (tmp_path / "mine.csv").write_text(text, encoding="utf-8")
    with pytest.raises(sn.InputError, match=f"mine.csv: .*{cause}"):
        sn.validate(QUEUE, against=tmp_path / "mine.csv")


def test_a_pickled_archive_is_refused(tmp_path):
    np.savez(tmp_path / "x.npz", samples=np.array([{}], dtype=object))
    with pytest.raises(sn.InputError, match="Python objects"):
        sn.validate(QUEUE, against=tmp_path / "x.npz")
