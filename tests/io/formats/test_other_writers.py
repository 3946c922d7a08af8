"""Matrix files as other programs and people write them, and files that are damaged."""

import gzip
import io
import struct

import numpy as np
import pytest
import scipy.io

import sparsenet as sn
from sparsenet.io import files

pytestmark = pytest.mark.filterwarnings("ignore::sparsenet.SparsenetWarning")
RATES = [[0, 2], [3, 0]]
MARKET = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = MARKET.replace("general", "symmetric")
PRISM = "2 2\n0 1 2\n1 0 3\n"
STORM = "ctmc\n0 1 2\n1 0 3\n"
DRN = """@type: CTMC
@parameters

@reward_models

@nr_states
3
@model
state 0 !2 init
\taction 0
\t\t1 : 2
state 1 !7.5
\taction 0
\t\t0 : 3
\t\t1 : 0.5
\t\t2 : 4
state 2 !1.25
\taction 0
\t\t0 : 1.25
"""
DRN_RATES = [[0, 2, 0], [3, 0.5, 4], [1.25, 0, 0]]


def boeing(value_format, values, kind="RUA"):
    """A Harwell-Boeing file with the entries (2, 1) and (1, 2)."""
    lines = [
        "two states".ljust(72) + "KEY",
        f"{3:14}{1:14}{1:14}{1:14}",
        f"{kind:14}{2:14}{2:14}{2:14}{0:14}",
        f"{'(3I3)':16}{'(2I3)':16}{value_format}",
        "  1  2  3",
        "  2  1",
        values,
    ]
    return "\n".join(lines) + "\n"


@pytest.fixture
def load(tmp_path):
    """Write a file, and others beside it by their suffixes; then read it."""

    def written(name, text, **beside):
        (tmp_path / name).write_text(text, "utf-8")
        for suffix, content in beside.items():
            (tmp_path / name).with_suffix(f".{suffix}").write_text(content, "utf-8")
        return sn.load(tmp_path / name)

    return written


def rates(chain):
    return chain.matrix.toarray().tolist()


def listed(arrays):
    return {name: values.tolist() for name, values in arrays.items()}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("fortran.mtx", MARKET + "  2  2  2\n  1  2  0.2000D+01\n  2  1  30.d-1\n"),
        ("no-letter.mtx", MARKET + "2 2 2\n1 2 0.2000+001\n2 1 3\n"),
        ("dense.mtx", "%%MatrixMarket matrix array real general\n2 2\n0.D0\n3.D0\n2D0\n0.D0\n"),
        ("matlab.mtx", MARKET + "2.0e+00 2.0e+00 2.0e+00\n1.0e+00 2.0e+00 2.0e+00\n2 1 3\n"),
        ("remarks.mtx", MARKET + "2 2 2 % sizes\n1 2 2 % up\n2 1 .3e1\n"),
        ("scientific.rua", boeing("(2ES12.4)", "  3.0000E+00  2.0000E+00")),
        ("gaps.rua", boeing("(2(1X, E11.4))", "  0.3000E+01  0.2000+001")),
        ("scaled.rua", boeing("(1P,2D12.4)", "  3.0000D+00  2.0000D+00")),
        ("whole.rua", boeing("(2I6)", "     3     2", "IUA")),
        ("remarks.tra", "# Transitions (per hour)\n2 2\n0 1 2 go\n# States that fail\n1 0 3\n"),
    ],
)
def test_the_same_rates(load, name, text):
    chain = load(name, text)
    assert (rates(chain), chain.notes) == (RATES, ())


def test_sizes_as_r_prints_them(load):
    chain = load("q.mtx", MARKET + "1e+05 1e+05 2\n1 1e+05 2\n1e+05 1 3\n")
    assert (chain.matrix.shape, chain.matrix[99_999, 0]) == ((100_000, 100_000), 3)


def test_a_symmetric_matrix_may_list_each_pair_on_either_side(load):
    assert rates(load("q.mtx", SYMMETRIC + "3 3 2\n1 2 2\n3 2 1\n")) == [
        [0, 2, 0],
        [2, 0, 1],
        [0, 1, 0],
    ]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("q.mtx", SYMMETRIC + "2 2 2\n1 2 2\n2 1 2\n", "would count twice"),
        ("q.rsa", boeing("(2F6.2)", "  3.00  3.00", "RSA"), "would count twice"),
        ("q.mtx", "%%MatrixMarket matrix array real symmetric\n0 0\n", "square"),
        ("q.mtx", MARKET + "2 2 1\n1 2 2\n2 1 3\n", "has 2; correct the header"),
        ("q.mtx", MARKET + "2.5 2.5 2\n1 2 2\n2 1 3\n", "in place of the sizes"),
        ("q.mtx", MARKET + "2 2 2\n1 2 3-1\n2 1 3\n", "'3-1' is not a number"),
        ("q.mtx", MARKET + f"{2**53 + 1} {2**53 + 1} 1\n1 2 2\n", "must be below"),
        ("q.mtx", MARKET + f"2 2 1\n1 {2**32 + 2} 2\n", "is not a state"),
        ("q.mtx", MARKET + f"2 2 {2**32 + 1}\n1 2 2\n", "4,294,967,297 entries"),
        ("q.tra", f"ctmc\n0 {2**53 + 1} 2\n", "is not a state"),
        ("q.tra", f"ctmc\n0 {2**32 + 1} 2\n", "claims 4,294,967,298 states"),
        ("q.rua", boeing("(2F6.2)", "   300   200"), "'300' has no point"),
        ("q.rua", boeing("(1P,2F8.3)", "  30.000  20.000"), "'30.000' has no exponent"),
        ("q.rua", boeing("(2E12.4)", "  0.3000-400  0.2000+001"), "not a number that a double"),
        ("q.rua", boeing("(2F6.2)", " 3_0.0  2.00"), "'3_0.0' is not a number"),
        ("q.tra", "2 2\n0 1 2 500,5\n1 0 3\n", "line 2: too many numbers"),
        ("q.tra", "2 2\n0 1 1 /3\n1 0 3\n", "line 2: too many numbers"),
        ("q.drn", DRN.replace("1 : 2\n", "1 : 2 /3\n"), "line 11"),
        ("q.drn", DRN.replace("1 : 2\n", "1 : 2//3\n"), "line 11"),
        ("q.drn", DRN.replace("1 : 2\n", "1 : 1\n"), "state 0 sum to 1, not to its exit rate 2"),
        ("q.drn", DRN.replace("\t\t0 : 3\n", ""), "state 1 sum to 4.5"),
        ("q.drn", DRN.replace("!7.5", "!1"), "state 1 sum to 7.5"),
        ("q.mtx", "404: Not Found", "not a Matrix Market file"),
        ("q.tra", "404: Not Found", r"not a \.tra file"),
        ("q.tra", "Not Found", "not a Markov chain of PRISM or Storm"),
        ("q.drn", '{"message": "Not Found"}', "holds JSON.*not a chain"),
        ("q.rua", "404: Not Found", "not a Harwell-Boeing file"),
    ],
)
def test_refusal(load, name, text, cause):
    with pytest.raises(sn.InputError, match=f"{name}: .*{cause}"):
        load(name, text)


@pytest.mark.parametrize("suffix", ["mtx", "tra", "drn", "toml", "sm", "json", "npz", "mat", "csv"])
@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("\n<!DOCTYPE html>\n<html><body>1 2 3</body></html>\n", "an HTML page"),
        ("\ufeff<HTML>\n<HEAD><TITLE>404</TITLE></HEAD>\n", "an HTML page"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "a Git LFS pointer"),
        ('{\\rtf1\\ansi kind = "jackson"}', "rich text"),
    ],
)
def test_a_file_that_stands_in_for_the_data(tmp_path, suffix, text, what):
    (tmp_path / f"q.{suffix}").write_text(text, "utf-8")
    (tmp_path / f"q.{suffix}.gz").write_bytes(gzip.compress(text.encode()))
    for read in (sn.load, sn.load_result):
        for path in tmp_path.iterdir():
            with pytest.raises(sn.InputError, match=f"is {what}.*, not a chain"):
                read(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("q.mtx", MARKET + "2 2 2\n1 2 2\n2 1 3.5e-07\n"),
        ("q.rua", boeing("(2E12.4)", "  3.0000E+00  2.5000E-07")),
        ("q.tra", "2 2\n0 1 2\n1 0 3.25\n"),
        ("q.tra", "ctmc\n0 1 2\n1 2 3\n2 0 1.25\n"),
        ("q.drn", DRN),
        ("q.drn", DRN.replace("CTMC", "DTMC").replace("!1.25", "")),
    ],
)
def test_no_cut_changes_the_chain_in_silence(load, name, text):
    whole = rates(load(name, text))
    for length in range(len(text)):
        try:
            chain = load(name, text[:length])
        except sn.InputError:
            continue
        assert rates(chain) == whole or "whole" in " ".join(chain.notes), text[:length]


def test_storms_states_count_from_zero(load):
    (note,) = load("q.tra", "ctmc\n1 2 2\n2 1 3\n").notes
    assert "count from 0" in note


def test_a_dense_matrix_is_filled_by_columns_however_its_lines_are_broken(load):
    chain = load("q.mtx", "%%MatrixMarket matrix array real general\n2 2\n0 3\n2 0\n")
    assert rates(chain) == RATES
    assert "by columns" in chain.notes[0]


@pytest.mark.parametrize("block", [8, 21, 2**21])
def test_the_labels_that_storm_makes_of_formulas(load, monkeypatch, block):
    monkeypatch.setattr(files, "_TEXT_BLOCK", block)
    names = ["!(up)", "!((x = 1))", "((max(x, 1) / 2) > 3/5)", "(a[1] ? b : c)"]
    labels = " ".join(f'"{name}"' if " " in name else name for name in names)
    chain = load("q.drn", DRN.replace("!7.5", f"!7.5 {labels}\n//[x=1 & up]"))
    assert rates(chain) == DRN_RATES
    assert listed(chain.labels) == {"init": [0]} | {name: [1] for name in names}


def test_an_exit_rate_may_leave_out_self_loops_or_be_zero(load):
    assert rates(load("q.drn", DRN.replace("!7.5", "!7"))) == DRN_RATES
    absorbing = DRN.replace("!1.25", "!0").replace("\t\t0 : 1.25\n", "")
    assert rates(load("q.drn", absorbing)) == [*DRN_RATES[:2], [0, 0, 0]]


@pytest.mark.parametrize(
    ("transitions", "labels"),
    [
        (PRISM, '0="init" 1="down"\n0: 0\n# States that are down\n1: 1\n'),
        (PRISM, '0="init" 1="down"\n0: 0\n# Labels\n1: 1\n'),
        (PRISM, '3="down" 1="init"\n0: 1\n1: 3\n'),
        (STORM, "#declaration\ninit down\n#end\n0 init\n1 down\n"),
        (STORM, "#DECLARATION init down #END\n0 init\n1 down\n"),
    ],
)
def test_the_same_labels(load, transitions, labels):
    assert listed(load("q.tra", transitions, lab=labels).labels) == {"init": [0], "down": [1]}


def test_a_comment_does_not_end_a_section(load):
    chain = load(
        "q.pexp",
        f"# transitions (ctmc)\n{PRISM}\n# States\n(up)\n0:(True)\n# States of repair\n1:(FALSE)\n"
        '# Labels\n0="init" 1="down"\n0: 0\n# Labels for repair\n1: 1\n',
    )
    assert (chain.kind, chain.notes) == ("continuous", ())
    assert listed(chain.variables) == {"up": [1, 0]}
    assert listed(chain.labels) == {"init": [0], "down": [1]}


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("sta", f"(x)\n0:({2**53 - 1})\n1:({2**53 + 1})\n", r"'x' reaches 2\^53"),
        ("sta", "(x,x)\n0:(1,2)\n1:(3,4)\n", "two variables"),
        ("sta", "0:(1)\n1:(2)\n", r"not a \.sta file"),
        ("lab", '0="init" 1="do', r"not a \.lab file"),
        ("lab", '0="init" 0="down"\n', r"not a \.lab file"),
        ("lab", "#DECLARATION\ninit down\n", "#END"),
        ("lab", "#DECLARATION\ninit down\n#END\n1 dwon\n", "'dwon' is not declared"),
    ],
)
def test_refusal_of_a_file_beside_the_matrix(load, suffix, text, cause):
    with pytest.raises(sn.InputError, match=f"q.{suffix}: .*{cause}"):
        load("q.tra", PRISM, **{suffix: text})


def test_a_variable_is_exact_up_to_the_limit(load):
    values = [-(2**31) - 1, 2**53 - 1]
    chain = load("q.tra", PRISM, sta="(x)\n0:({})\n1:({})\n".format(*values))
    assert listed(chain.variables) == {"x": values}


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("0 1\n# States that cost more\n1 5\n", [1, 5]),
        ("0 1\n1 0\n", [1, 0]),
        ("1 5\n0 1\n", [1, 5]),
        ("2 1 # counts\n1 5\n", [0, 5]),
    ],
)
def test_state_rewards(load, text, right):
    assert listed(load("q.tra", PRISM, srew=text).rewards) == {"reward": right}


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("srew", "2 1\n0 5\n", "counts of a chain of 2 states"),
        ("srew", "3 1\n0 1 500\n", "give a state and its reward"),
        ("trew", "3 1\n0 1\n", "give from, to and a reward"),
        ("srew", "3 1\n0 5\n# State rewards\n3 1\n1 7\n", "'3' is not a state"),
    ],
)
def test_rewards_that_are_not_this_chains(load, suffix, text, cause):
    chain = load("q.tra", "3 3\n0 1 2\n1 2 3\n2 0 1\n", **{suffix: text})
    assert not chain.rewards
    assert cause in chain.notes[0]


def test_a_matlab_workspace_with_objects(tmp_path):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(matlab_class, *parts):
        return element(14, element(6, struct.pack("=II", matlab_class, 0)) + b"".join(parts))

    def instance(name, class_name):
        shape = element(5, struct.pack("=ii", 1, 1))
        reference = variable(13, shape, element(1, b""), element(6, bytes(4)))
        return variable(17, *(element(1, word) for word in (name, b"MCOS", class_name)), reference)

    saved = io.BytesIO()
    scipy.io.savemat(saved, {"Q": np.array(RATES, float)})
    objects = instance(b"mc", b"dtmc") + instance(b"names", b"string")
    (tmp_path / "q.mat").write_bytes(saved.getvalue() + objects)
    chain = sn.load(tmp_path / "q.mat")
    assert rates(chain) == RATES
    assert "'mc', 'names'" in chain.notes[0]
