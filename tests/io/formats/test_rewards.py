"""Rewards on states, actions and transitions: read, earned, and written again."""

import shutil
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from support import ROOT, SHARED

import sparsenet as sn

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
FILES = ROOT / "tests/io/files"
TARGETS = [
    ("q.drn", None),
    ("q.tra", "prism"),
    ("q.tra", "storm"),
    ("q.mtx", None),
    ("q.csv", None),
]


@pytest.mark.parametrize(
    ("name", "reward", "right"),
    [
        ("action-reward.drn", "cost", "8.6"),
        ("branch-reward.umb", "cost", "7.2"),
        ("transition-reward.pexp", "cost", "6.6"),
        ("repair.tra", "cost", "6.6"),
        ("repair.tra", "2 * cost + 1", "14.2"),
        ("repair.tra", FILES / "repair.trew", "6"),
        ("unnamed-reward.drn", "power", "3"),
        ("unnamed-reward.drn", "", "140"),
        ("three.csv", FILES / "three.reward.csv", "9/7"),
    ],
)
def test_sample(name, reward, right):
    found = sn.stationary(sn.load(FILES / name), reward=reward, certify=True)
    assert found.reward == pytest.approx(float(Fraction(right)), rel=1e-13)
    assert found.reward_interval[0] <= Fraction(right) <= found.reward_interval[1]


@pytest.mark.skipif(not SHARED.exists(), reason="needs other people's files")
def test_storms_own_file():
    found = sn.stationary(sn.load(SHARED / "formats/storm/cluster2.drn"), reward="num_repairs")
    assert found.reward == pytest.approx(0.00868921, rel=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n0\n",
        "1,2,0\n",
        "cost\n1\n2\n0\n",
        "2,0\n0,1\n1,2\n",
        "2,0,1\n0,1,2\n",
        "cost;State\n0,0;2\n1,0;0\n2,0;1\n",
    ],
)
def test_a_table_of_rewards(tmp_path, text):
    (tmp_path / "r.csv").write_text(text)
    found = sn.stationary(sn.load(FILES / "three.csv"), reward=tmp_path / "r.csv")
    assert found.reward == pytest.approx(8 / 7)


def test_one_of_several_columns(tmp_path):
    (path := tmp_path / "r.csv").write_text("state,cost,power\nrain,10,1\nsun,0,6\n")
    chain = sn.load(FILES / "prefixed.csv")
    with pytest.raises(sn.InputError, match="':cost'"):
        sn.stationary(chain, reward=path)
    assert sn.stationary(chain, reward=f"{path}:power").reward == pytest.approx(5)


def test_a_column_of_a_list_is_earned_on_the_final_probabilities(tmp_path):
    rows = "from,to,count,cost\nsun,sun,9,1\nsun,rain,1,20\nrain,sun,2,0\nrain,rain,3,5\n"
    (tmp_path / "t.csv").write_text(rows)
    assert sn.stationary(sn.load(tmp_path / "t.csv"), reward="cost").reward == pytest.approx(2.92)


def test_rewards_that_do_not_fit_are_named_and_not_used(tmp_path):
    for path in FILES.glob("repair.*"):
        shutil.copy(path, tmp_path)
    (tmp_path / "repair.trew").write_text("3 1\n2 0 5\n")
    chain = sn.load(tmp_path / "repair.tra")
    assert "repair.trew" in sn.stationary(chain).warnings[0]
    with pytest.raises(sn.InputError, match="cost"):
        sn.stationary(chain, reward="cost")


def test_transitions_are_transposed_with_the_matrix(tmp_path):
    """The cycle has the flow 4/7 along each edge, whichever way it turns."""
    (tmp_path / "c.tra").write_text("3 3\n0 1 1\n1 2 2\n2 0 4\n")
    (tmp_path / "c.trew").write_text("3 1\n0 1 7\n")
    for reward in ("reward", tmp_path / "c.trew"):
        found = sn.stationary(sn.load(tmp_path / "c.tra"), transpose=True, reward=reward)
        assert found.reward == pytest.approx(4)


def random_chain(folder, kind):
    """A PRISM file with self-loops and two structures; its generator, and what each state earns."""
    rng, size = np.random.default_rng(3), 6
    values = rng.random((size, size)) * (rng.random((size, size)) < 0.6) + np.roll(
        np.eye(size), 1, 1
    )
    values /= values.sum(axis=1, keepdims=True) if kind == "DTMC" else 1
    pairs, earned = np.argwhere(values).tolist(), {}

    def lines(table):
        return f"{size} {len(pairs)}\n" + "".join(f"{i} {j} {table[i, j]}\n" for i, j in pairs)

    text = f"# Transitions ({kind})\n" + lines(values)
    for name in ("cost", "wear"):
        held, taken = rng.random(size), rng.random((size, size))
        heading, earned[name] = (
            f'# Reward structure "{name}"\n',
            held + (values * taken).sum(axis=1),
        )
        text += f"{heading}# State rewards\n{size} {size}\n"
        text += "".join(f"{i} {x}\n" for i, x in enumerate(held))
        text += f"{heading}# Transition rewards\n" + lines(taken)
    (folder / "m.pexp").write_text(text)
    return sn.load(folder / "m.pexp"), values - np.diag(values.sum(axis=1)), earned


def long_run(generator):
    law = scipy.linalg.null_space(generator.T)[:, 0]
    return law / law.sum()


@pytest.mark.parametrize("kind", ["CTMC", "DTMC"])
def test_each_command_against_dense_algebra(tmp_path, kind):
    chain, q, earned = random_chain(tmp_path, kind)
    f = earned["wear"]
    step = scipy.linalg.expm(q) if kind == "CTMC" else q + np.eye(len(q))
    until = np.linalg.solve(-q[:-1, :-1], f[:-1])
    assert sn.stationary(chain, reward="wear").reward == pytest.approx(long_run(q) @ f, rel=1e-12)
    at = sn.transient(chain, 2, start=0, reward="wear").times[0]
    assert at.reward == pytest.approx((step @ step @ f)[0], rel=1e-8)
    assert sn.passage(chain, 5, start=0, reward="wear").reward == pytest.approx(until[0], rel=1e-12)
    found = sn.passage(chain, 5, all_starts=True, reward="wear")
    assert found.reward == pytest.approx([*until, 0], rel=1e-12)


@pytest.mark.parametrize("kind", ["CTMC", "DTMC"])
@pytest.mark.parametrize(("name", "dialect"), TARGETS)
def test_export_keeps_them(tmp_path, kind, name, dialect):
    chain, q, earned = random_chain(tmp_path, kind)
    sn.export(chain, tmp_path / name, format=dialect)
    for reward, f in earned.items():
        found = sn.stationary(sn.load(tmp_path / name), reward=reward)
        assert found.reward == pytest.approx(long_run(q) @ f, rel=1e-12)
        assert found.chain == chain.kind


@pytest.mark.parametrize("kind", ["CTMC", "DTMC"])
def test_storm_reads_them(tmp_path, kind):
    stormpy, (chain, q, earned) = pytest.importorskip("stormpy"), random_chain(tmp_path, kind)
    sn.export(chain, tmp_path / "q.drn")
    sn.export(chain, tmp_path / "q.tra", format="storm")
    paths = [str(tmp_path / f"q.{end}") for end in ("tra", "lab", "wear.srew", "wear.trew")]
    for theirs, name in [
        (stormpy.build_model_from_drn(str(tmp_path / "q.drn")), '{"wear"}'),
        (
            stormpy.build_model_from_explicit(
                *paths[:2], state_rewards=paths[2], transition_rewards=paths[3]
            ),
            "",
        ),
    ]:
        (formula,) = stormpy.parse_properties(f"R{name}=? [LRA]")
        value = stormpy.model_checking(theirs, formula)[0]
        assert value == pytest.approx(long_run(q) @ earned["wear"], rel=1e-5)


def test_an_absorbing_state_earns_nothing_by_the_loop_that_it_is_given(tmp_path):
    (tmp_path / "t.csv").write_text("from,to,rate,cost\n0,1,2,5\n")
    for name in ("a.drn", "b.tra"):
        sn.export(sn.load(tmp_path / "t.csv"), tmp_path / name)
        assert sn.load(tmp_path / name).rewards["cost"].tolist() == [10, 0]


def test_prisms_files_begin_as_its_importer_needs(tmp_path):
    sn.export([[0, 1], [1, 0]], tmp_path / "x.tra", chain="continuous")
    assert (tmp_path / "x.tra").read_text() == "2 2\n0 1 1.0\n1 0 1.0\n"
    assert (tmp_path / "x.sta").read_text() == "(s)\n0:(0)\n1:(1)\n"
    chain = sn.load(tmp_path / "x.tra")
    assert (chain.kind, list(chain.labels)) == ("continuous", ["init"])


def test_older_rewards_beside_an_export_are_named(tmp_path):
    sn.export(sn.load(FILES / "repair.tra"), tmp_path / "x.tra")
    assert "x.srew" in sn.export([[0, 1], [2, 0]], tmp_path / "x.tra").warnings[0]
