"""Right-hand sides as people make them. Each takes a generator and a matrix, and gives a vector."""

import numpy as np

SIDES = {}


def side(make):
    SIDES[make.__name__.replace("_", " ")] = make
    return make


def _normal(rng, a):
    real, imaginary = rng.standard_normal((2, len(a)))
    return real + 1j * imaginary if np.iscomplexobj(a) else real


@side
def random_side(rng, a):
    return _normal(rng, a)


@side
def point_source(rng, a):
    return 1.0 * (np.arange(len(a)) == len(a) // 3)


@side
def solution_with_zeros(rng, a):
    """Rounding b turns them into tiny numbers, unless the matrix has few digits."""
    return (a * (np.round(3 * _normal(rng, a)) * (rng.random(len(a)) < 0.6))).sum(1)


@side
def decimals(rng, a):
    return np.round(_normal(rng, a), 1)


@side
def symmetric(rng, a):
    half = _normal(rng, a)
    return half + half[::-1]


@side
def antisymmetric(rng, a):
    half = _normal(rng, a)
    return half - half[::-1]


def every_side(rng, a):
    return np.column_stack([make(rng, a) for make in SIDES.values()]).astype(a.dtype)
