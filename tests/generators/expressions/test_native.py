"""Formulas as machine code give the very numbers of the register machine."""

import ctypes

import numpy as np
import pytest
from support import prism

import sparsenet as sn
from sparsenet.generators.expressions import native
from sparsenet.generators.expressions.formulas import OPERATIONS
from sparsenet.generators.expressions.program import Program, evaluate

# The number of operands of the operations that do not take two.
OPERANDS = {"absolute": 1, "sqrt": 1, "exp": 1, "log": 1, "floor": 1, "where": 3}


def drawn(rng, depth):
    """A random formula of three variables, with this depth."""
    if not depth:
        numbers = [0.0, -2.5, 3.0, np.inf, np.nan]
        return (
            ("variable", int(rng.integers(3))) if rng.random() < 0.7 else float(rng.choice(numbers))
        )
    name = str(rng.choice([name for name in OPERATIONS if name != "floor_divide"]))
    return (name, *(drawn(rng, depth - 1) for _ in range(OPERANDS.get(name, 2))))


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    program = Program(0, [9] * 3)
    formulas = [drawn(rng, 1 + k % 3) for k in range(150)]
    states = rng.integers(-4, 9, (40, 3))
    outputs = np.array([program.add(formula) for formula in formulas])
    program.add(("checked", ("variable", 0), 1.0))
    registers = np.array(program.registers)
    code = native.compiled(program.code, registers, outputs)
    run = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(code.address)
    for state, truth in zip(states, evaluate(formulas, states).T, strict=True):
        assert run(registers.ctypes.data, state.ctypes.data) == (state[0] < 0)
        np.testing.assert_array_equal(registers[outputs], truth)


def test_a_fault_far_into_a_large_model_is_still_named():
    text = prism.walk(top=120_000).replace("x<120000", "true")
    with pytest.raises(sn.InputError, match=r"state \(x=120000\): it would set x to 120001"):
        sn.check(prism.model(text))
