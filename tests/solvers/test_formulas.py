"""Any text gives a value or a clear refusal, and reaches nothing outside the formula."""

import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bewley.numerics.formulas.parser import OPERATIONS, FormulaError, parse_formula
from bewley.numerics.formulas.programs import Assembler, run
from bewley.numerics.hjb.tables import NO_SURFACE

X = np.array([-1.5, 0.0, 0.7, 2.0])
SEEDED = settings(derandomize=True, max_examples=400, deadline=None, database=None)
PIECES = [*OPERATIONS, *"x()(),.9 _'\"[]:;\\\n", "**", "1e999", "__import__", "os", "lambda", "open", "é"]
OPERATORS = st.sampled_from([name for name in OPERATIONS if not name.isalpha()])
WELL_FORMED = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "0", "(-1)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, OPERATORS, inner),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "-"]), inner),
        st.builds("{}({}, {}, {})".format, st.sampled_from(["min", "max", "where"]), inner, inner, inner),
    ).map("({})".format),
    max_leaves=8,
)

_events = []
_watching = []
sys.addaudithook(lambda event, _: _watching and _events.append(event))


def outcome(text):
    _watching.append(True)
    try:
        formula = parse_formula(text)
        formula.require_names(["x"])
        return formula({"x": X})
    except FormulaError as error:
        return error
    finally:
        _watching.clear()


@SEEDED
@given(st.text(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_a_value_or_a_refusal_and_touches_nothing(text):
    found = outcome(text)
    assert (
        str(found) if isinstance(found, FormulaError) else np.isfinite(found).all() and found.shape == X.shape
    )
    assert not {"exec", "open", "import", "os.system"} & set(_events)


@numba.njit
def interpret(code, registers, surface):
    run(code, registers, surface)  # which only a kernel can call


def in_kernel(text, points):
    """By point: the value, and its first two derivatives in x."""
    assembler = Assembler(["x"], {"y": 1.25}, (1,))
    code, (output, _) = assembler.program([parse_formula(text), parse_formula(0.0)])
    slots, constants = assembler.constants()
    registers, found = np.zeros((assembler.size, 3)), []
    for x in points:
        registers[slots, 0], registers[0] = constants[0], (x, 1, 0)
        interpret(code, registers, NO_SURFACE)
        found.append(registers[output].copy())
    return np.array(found)


@SEEDED
@given(WELL_FORMED)
def test_the_kernel_agrees_with_numpy(text):
    found, expected = in_kernel(text, X)[:, 0], parse_formula(text).raw({"x": X, "y": 1.25})
    np.testing.assert_allclose(
        found[np.isfinite(expected)], expected[np.isfinite(expected)], rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize(
    "text",
    [
        "x^x*y^x/(1 + x^3)",
        "sqrt(exp(-x)*log(1 + x))",
        "abs(x - 1)^1.5 - max(x, 1/x, y)",
        "where(x < 1, x^2, -1/x)",
    ],
)
def test_the_kernel_s_derivatives_are_those_of_finite_differences(text):
    x, h = np.array([0.3, 0.9, 1.7]), 1e-4
    below, at, above = (parse_formula(text).raw({"x": x + k * h, "y": 1.25}) for k in (-1, 0, 1))
    expected = [at, (above - below) / (2 * h), (above - 2 * at + below) / h**2]
    np.testing.assert_allclose(in_kernel(text, x).T, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -X * X),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("1 + (x > 0)*2", 1 + 2 * (X > 0)),
        ("where(x > 0, log(x), 0)", [0, 0, np.log(0.7), np.log(2)]),
        ("+".join("1" * 500), 500),
    ],
)
def test_precedence_is_that_of_mathematics(text, expected):
    np.testing.assert_allclose(outcome(text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9**9", "gives inf"),
        ("x.__class__", "unknown name"),
        ("__import__('os')", "unknown function"),
        ("2x", "an operator"),
        ("0 < x < 1", "do not chain"),
        ("(" * 400 + "x" + ")" * 400, "nested"),
        ("x" * 1001, "limit is 1000"),
        ("log(x) > 0", "x = -1.5"),
        ("min(x)", "2 or more"),
    ],
)
def test_refusals_say_why(text, cause):
    assert cause in str(outcome(text))
