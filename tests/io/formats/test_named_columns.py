"""Tables with named columns, as people save them."""

import pytest

import sparsenet as sn
from sparsenet.io.formats.tabular import named

KNOWN = ["jobs in", "probability"]


def read(tmp_path, text):
    (path := tmp_path / "t.csv").write_bytes(text.encode())
    return named.read(path, KNOWN)


@pytest.mark.parametrize(
    "text",
    [
        "jobs in,probability\n0,0.25\n1,0.75\n",
        "\ufeffA title, with a comma\r\n\r\nJobs In;Probability;\r\n0;0,25;\r\n;;\r\n1;0,75;",
        'note\tjobs in\tprobability\n"a\tb"\t0\t2.5e-1\n\t1\t"0.75"\n',
        "| jobs in | probability |\n|---|---|\n| 0 | 25% |\n| 1 | 3/4 |\n",
        "```csv\njobs in,probability\n0,0.25\n# a remark\n1,0.75\n```\n",
        "# jobs in,probability\n0,0.25\n1,0.75\n",
        "Unnamed: 0,jobs in,probability\n0,0,0.25\n1,1,0.75\n",
        '"jobs in","probability"\n"1",0,0.25\n"2",1,0.75\n',
        "jobs in,probability,note\n0,0.25\n1,0.75\n,1,Total\n",
        'probability, "jobs in", note\n"0,25", 0\n0.75, 1, last\n',
    ],
)
def test_layouts(tmp_path, text):
    table = read(tmp_path, text)
    assert [table.numbers(name).tolist() for name in KNOWN] == [[0, 1], [0.25, 0.75]]


@pytest.mark.parametrize("text", ["0;1.000\n1;0.000\n", "0\t1,000\n1\t0,000\n", "0 1\n1 0\n"])
def test_the_other_numbers_show_the_decimal_mark(tmp_path, text):
    separator = text[1]
    table = read(tmp_path, f"n{separator}probability\n{text}")
    assert table.numbers("probability").tolist() == [1, 0]


def test_one_column_and_blank_cells(tmp_path):
    assert read(tmp_path, "jobs in\n3\n4\n").numbers("jobs in").tolist() == [3, 4]
    table = read(tmp_path, "jobs in,probability\n0,1\n1\n2,\n")
    assert table.numbers("probability", 0.0).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "no header"),
        ("", "is empty"),
        ("jobs in,probability\n", "no rows"),
        (",jobs in\n0.25,0\n0.75,1\n", "column 1 has numbers but no heading"),
        ("jobs in,Jobs in\n1,2\n", "twice"),
        ("jobs in,probability\n1,0,5\n", "line 2: '5' is a cell too many"),
        ('title\njobs in,probability\n0,1\n"1,000",0\n', "line 4: '1,000' in the column"),
        ("jobs in;probability\n0;0,5\n1.000;0,5\n", "line 3: '1.000' in the column"),
        ("jobs in,probability\n,1\n", "line 2: '' in the column 'jobs in'"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(sn.InputError, match=cause):
        read(tmp_path, text).numbers("jobs in")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a,n\n0,75\n1,25\n", "'n' may have .* or count the rows"), ("a,w\n0,(3)\n1,(1)\n", "'w'")],
)
def test_weights_of_an_approximation_are_not_passed_over(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    with pytest.raises(sn.InputError, match=cause):
        sn.validate(model, against=tmp_path / "t.csv")
