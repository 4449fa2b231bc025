"""The policy, as a table: what was asked and measured, and the step that must follow."""

import numpy as np
import pytest

from householder._build import kernels

EPS, EPS32 = 2.0**-52, 2.0**-23
PLAIN = {"rcond": 0.01, "singular": False, "narrow": False, "uneven": False, "rescales": 0}
NARROW, UNEVEN, LAST = {"narrow": True}, {"uneven": True}, {"rescales": kernels.MAX_RESCALES}
SMALL, LARGE, EXTRA = ("auto", 16, EPS), ("auto", 17, EPS), ("extra", 100, EPS)
SINGLE, INVERSE = ("auto", 100, EPS32), ("inverse", 100, EPS)
STUCK = {"error": 1e-9, "gain": 1, "doubled": True}
CORRECTED = {"corrections": 1, "full": True, "spread": 1e-4}

VERDICTS = [
    (LARGE, 8 * EPS, {}, "correct"),
    (LARGE, 8 * EPS, {"rcond": 8 * EPS}, "correct"),
    (LARGE, 8 * EPS, {"rcond": 7 * EPS}, "refuse"),
    (LARGE, 0.1, {}, "refuse"),
    (LARGE, 0.1, UNEVEN, "refuse"),
    (LARGE, 0, {"rcond": 0}, "correct"),
    (LARGE, 0, {"rcond": 0, "singular": True}, "refuse"),
    (LARGE, 8 * EPS, NARROW, "correct"),
    (LARGE, 8 * EPS, NARROW | {"rcond": 1e-6}, "widen"),
    (LARGE, 0.1, NARROW, "widen"),
    (LARGE, 8 * EPS, UNEVEN | {"rcond": EPS}, "rescale"),
    (LARGE, 8 * EPS, UNEVEN | LAST | {"rcond": EPS}, "refuse"),
    (("determinant", 5, EPS), 0, {"rcond": 0, "singular": True}, "correct"),
    (("determinant", 5, EPS), 0, UNEVEN | {"rcond": 1e-6}, "rescale"),
]
# A record has a residual if it has an error.
ANSWERS = [
    (("none", 5, EPS), {}, {}, "accept"),
    (LARGE, {}, {"spread": 1e9}, "measure"),
    (LARGE, {}, {"spread": 1e16}, "double residual"),
    (LARGE, NARROW, {"spread": 1e9}, "double residual"),
    (LARGE, {}, {"spread": 1e16, "doubled": True}, "measure"),
    (LARGE, {}, {"spread": 0}, "measure"),
    (LARGE, {}, CORRECTED, "accept"),
    (LARGE, {}, CORRECTED | {"full": False}, "measure"),
    (LARGE, {}, CORRECTED | {"spread": 0.01}, "measure"),
    (LARGE, NARROW, CORRECTED, "measure"),
    (LARGE, LAST, CORRECTED, "measure"),
    (LARGE, {}, {"error": 2 * EPS}, "accept"),
    (LARGE, {}, {"error": 3 * EPS, "gain": 0.1}, "correct"),
    (LARGE, {}, {"error": 3 * EPS, "gain": 0.1, "corrections": 60}, "double residual"),
    (LARGE, {}, {"error": 3 * EPS, "gain": 0.9}, "double residual"),
    (LARGE, {}, {"error": np.nan}, "rescale"),
    (LARGE, {}, STUCK, "rescale"),
    (LARGE, LAST, STUCK, "refuse"),
    (LARGE, LAST, STUCK | {"change": EPS, "given_error": 0}, "accept"),
    (LARGE, LAST, STUCK | {"change": EPS, "given_error": 1e-9}, "refuse"),
    (LARGE, LAST | {"rcond": EPS}, STUCK, "accept"),
    (LARGE, NARROW, {"error": 2 * EPS, "gain": 0.01}, "correct"),
    (LARGE, NARROW, {"error": 2 * EPS, "gain": 0.9}, "accept"),
    (LARGE, NARROW, {"error": 1e-9, "gain": 0.4}, "widen"),
    (LARGE, NARROW, {"error": 3 * EPS, "gain": 0.9}, "double residual"),
    (LARGE, NARROW, STUCK | {"error": 3 * EPS}, "widen"),
    (SINGLE, NARROW, {"error": 1e-9, "change": 1e-7, "gain": 0.01}, "correct"),
    (SINGLE, NARROW, {"error": 1e-9, "change": 1e-9}, "accept"),
    (SMALL, {}, {"spread": 1e-3}, "measure"),
    (SMALL, {}, {"spread": 1e-8}, "accept"),
    (SMALL, {"rcond": 1e-9}, {"spread": 1e-8}, "measure"),
    (SMALL, {}, {"error": EPS, "gain": 0}, "correct"),
    (SMALL, {}, {"error": EPS**2, "change": EPS / 4}, "accept"),
    (SMALL, {}, {"error": EPS**2, "change": 1e-9, "gain": 0}, "correct"),
    (SMALL, {}, STUCK | {"error": EPS}, "rescale"),
    (SMALL, LAST, STUCK | {"error": EPS}, "accept"),
    (EXTRA, LAST, STUCK | {"error": EPS}, "refuse"),
    (EXTRA, LAST | {"rcond": EPS}, STUCK, "refuse"),
    (EXTRA, LAST, STUCK | {"change": EPS / 4, "given_error": 0}, "accept"),
    (INVERSE, {}, {"spread": 1e9}, "accept"),
    (INVERSE, {}, {"spread": 1e15}, "measure"),
    (INVERSE, UNEVEN, {"spread": 1}, "measure"),
    (INVERSE, NARROW, {"spread": 1}, "measure"),
    (INVERSE, {}, STUCK, "accept"),
    (INVERSE, UNEVEN, STUCK, "rescale"),
]


@pytest.mark.parametrize(("asked", "tol", "condition", "step"), VERDICTS)
def test_verdict(asked, tol, condition, step):
    assert kernels.Policy(*asked, tol).next_step(PLAIN | condition) == step


@pytest.mark.parametrize(("asked", "condition", "measured", "step"), ANSWERS)
def test_answer(asked, condition, measured, step):
    policy = kernels.Policy(*asked, 8 * asked[-1])
    progress = policy.no_progress() | measured | {"measured": "error" in measured}
    assert policy.next_step(PLAIN | condition, progress) == step


def test_a_settled_answer_is_kept_over_one_with_a_smaller_residual():
    policy = kernels.Policy(*LARGE, 8 * EPS)
    moving = policy.no_progress() | STUCK | {"measured": True}
    settled = moving | {"error": 1, "change": EPS, "given_error": 0}
    assert policy.is_no_worse(settled, moving)
    assert not policy.is_no_worse(moving, settled)


@pytest.mark.parametrize(
    ("refine", "rcond", "imbalance", "shortest", "pivoted", "step"),
    [
        ("auto", 0.1, 1, False, False, "correct"),
        ("auto", 0.1, 1e20, False, False, "correct"),
        ("auto", 0.1, 1e9, True, False, "correct"),
        ("auto", 0.1, 1e20, True, False, "rescale"),
        ("none", 0.1, 1e4, False, False, "rescale"),
        ("none", 0.1, 1e4, False, True, "correct"),
        ("auto", 1e-14, 1, False, False, "rescale"),
        ("none", 1e-14, 1, False, False, "correct"),
        ("auto", 1e-17, 1, False, False, "refuse"),
        ("auto", 1e-17, 1e4, False, False, "rescale"),
        ("auto", 1e-17, 1e4, False, True, "refuse"),
    ],
)
def test_fit_verdict(refine, rcond, imbalance, shortest, pivoted, step):
    policy = kernels.Policy(refine, 5, EPS, 8 * EPS)
    assert policy.fit_step(rcond, imbalance, shortest, pivoted) == step


@pytest.mark.parametrize(
    ("asked", "rcond", "uneven", "cheap", "refined"),
    [
        (SMALL, 0.1, False, True, True),
        (SMALL, 0.1, False, False, False),
        (LARGE, 0.1, False, True, False),
        (LARGE, 1e-4, False, False, True),
        (LARGE, 0.1, True, False, True),
        (EXTRA, 0.1, False, False, True),
        (("none", 5, EPS), 1e-9, True, True, False),
    ],
)
def test_which_fits_are_refined(asked, rcond, uneven, cheap, refined):
    assert kernels.Policy(*asked, 0).refines_fit(rcond, uneven, cheap) == refined


@pytest.mark.parametrize(
    ("n", "rcond", "grains", "step"),
    [(5, 0.1, 0, "accept"), (5, 0.1, 1e3, "accept"), (5, 0.1, 1e14, "widen"),
     (5, 0.1, 1e30, "accept"), (5, 1e-7, 0, "widen"), (65, 1e-7, 0, "accept")],
)  # fmt: skip
def test_determinant(n, rcond, grains, step):
    assert kernels.Policy("determinant", n, EPS, 0).determinant_step(rcond, grains) == step
