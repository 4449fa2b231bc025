"""The oracles in floating point, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from support.matrices.basic import random
from support.oracles.measures import backward_error, eps, exact_solution, relative_error, residual

rational = np.vectorize(lambda value: Fraction(float(value)), [object])


def test_residual_of_a_sum_that_cancels(dtype, rng):
    a, x = random(rng, (2, 4, 300), dtype), random(rng, (300, 3), dtype)
    a[:, 1, 5:] = 0
    b = a @ x
    real = rational(b.real) - rational(a.real) @ rational(x.real)
    imag = rational(b.imag) - rational(a.real) @ rational(x.imag)
    real += rational(a.imag) @ rational(x.imag)
    imag -= rational(a.imag) @ rational(x.real)
    error = abs(residual(a, b, x) - real.astype(float) - 1j * imag.astype(float))
    assert (error <= 2.0**-70 * (abs(a) @ abs(x))).all()


@pytest.mark.parametrize("reach", [0, 30, 500])
@pytest.mark.parametrize("shift", [-530, 0, 10])
def test_backward_error_where_products_leave_the_range(reach, shift, rng):
    a, x = (
        np.ldexp(random(rng, shape), rng.integers(-reach, reach + 1, shape) + shift)
        for shape in [(9, 9), 9]
    )
    b = (rational(a) @ rational(x)).astype(float)
    errors = abs(rational(b) - rational(a) @ rational(x))
    bounds = abs(rational(a)) @ abs(rational(x)) + abs(rational(b))
    expected = float((errors / bounds).max()) / eps(float)
    assert backward_error(a, b, x) == pytest.approx(expected, 1e-4)


def test_error_of_a_correctly_rounded_answer_is_seen():
    assert relative_error([1 / 3], exact_solution([[3]], [1])) == pytest.approx(2.0**-54, abs=0)
    assert relative_error([1j / 3], exact_solution([[3]], [1j])) > 0
