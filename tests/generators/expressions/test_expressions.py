import numpy as np
import pytest

import sparsenet as sn
from sparsenet.generators.expressions import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/3", 1 / 3),
        ("5 * N ** alpha", 5 * 4**0.5),
        ("lambda * 1e-3", 0.002),
        ("min(N, 3, 7) + sqrt(N)", 5),
        ("1 < N <= 4 and not alpha > 1", 1),
        ("7 // 2 if `a b` else 0", 3),
        ("9 ** 9 ** 9", np.inf),
    ],
)
def test_values(text, value):
    assert parse(text)({"N": 4, "alpha": 0.5, "lambda": 2, "a b": 1}) == value


@pytest.mark.parametrize(
    "text",
    [
        "open(1)",
        "N[0]",
        "'a'",
        "(1).real",
        "2 ^ 3",
        "1,5",
        "1 +",
        "1 # 2",
        "(" * 500,
        "-" * 5000 + "1",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(sn.InputError):
        parse(text)
