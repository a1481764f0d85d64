import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxctmc as jc
from jaxctmc.results.base import to_its_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.3456, 0.27, "12.35"),
        (1_000_000.123, 1.5, "1000000.1"),
        (123_456.0, 2_700, "123500"),
        (-0.001, 0.3, "0.00"),
        (1.23456e-9, 2e-11, "1.235e-09"),
        (1.23456e14, 2e12, "1.235e+14"),
        (1e-12, 1e-9, "0"),
        (math.pi, 1e-15, "3.141592654"),
        (100.0, 2e-14, "100"),
        (math.pi, 0, "3.1416"),
        (math.pi, math.inf, "3.1416"),
        (math.nan, math.nan, "NaN"),
    ],
)
def test_digits(value, error, text):
    assert to_its_error(value, error) == text


@settings(derandomize=True, max_examples=300)
@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100))
def test_rounding_moves_a_number_by_a_twentieth_of_its_error(value, error):
    moved = abs(float(to_its_error(value, error)) - value)
    assert moved <= 1.001 * max(error / 20, 5e-10 * abs(value))


def test_a_large_mean_keeps_the_digits_that_its_error_supports():
    net = jc.models.birth_death().with_values(birth=1, death=0, X=10**6)
    result = jc.expectation(net, "X", range(1, 200), paths=400, method="direct", seed=1)
    lines = repr(result).splitlines()
    first, last = (line.split()[2] for line in (lines[2], lines[-1]))
    assert first == f"{result.value[0]:.3f}" and last == f"{result.value[-1]:.2f}"
    assert len(lines) == 43 and "..." in lines[22]
