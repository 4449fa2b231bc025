"""LAPACK's acceptance test for linear solvers: two scaled ratios must stay under 30."""

import numpy as np
import pytest
from support.matrices.basic import random
from support.oracles.measures import double, eps, residual

import householder as hh

SIZES = [0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 23, 24, 25, 31, 32, 33, 47, 48, 49, 63, 64, 65]
SIZES += [71, 72, 73, 95, 96, 97, 127, 128, 129]
SIZES += [pytest.param(n, marks=pytest.mark.full) for n in (255, 256, 257, 399, 401, 513)]


def kinds(rng, n, dtype):
    info, wide = np.finfo(dtype), np.promote_types(dtype, float)
    left, right = np.linalg.qr(random(rng, (2, n, n), wide))[0]

    def conditioned(condition):
        return ((left * np.geomspace(1, 1 / condition, n)) @ right).astype(dtype)

    a, small = conditioned(2), info.tiny / info.eps / 4
    triangle = np.linalg.qr(a, "r")
    return {
        "diagonal": np.diag(np.geomspace(1, 0.5, n) * np.sign(a.diagonal())).astype(dtype),
        "upper": triangle,
        "lower": triangle.T,
        "dense": a,
        "root": conditioned((0.1 / eps(dtype)) ** 0.5),
        "limit": conditioned(0.1 / eps(dtype)),
        "tiny": a * small,
        "huge": a / small,
    }


@pytest.mark.parametrize("n", SIZES)
def test_ratios(n, dtype, rng):
    unit = eps(dtype) / 2
    for kind, a in kinds(rng, n, dtype).items():
        exact = random(rng, (n, 23), dtype)
        b = (double(a) @ exact).astype(dtype)
        if n == 0:
            assert hh.solve(a, b).shape == (0, 23)
            continue
        norm = abs(double(a)).sum(0).max()
        condition = np.linalg.cond(double(a) / norm, 1).real
        calls = [("auto", 1), ("auto", 23), ("none", 2), ("none", 23)]
        tol = 0 if kind == "limit" else None
        found = [hh.solve(a, b[:, :sides], refine=refine, tol=tol) for refine, sides in calls]
        assert all(x.dtype == dtype for x in found)
        # The last three columns of each answer.
        x = double(np.hstack([x[:, -3:] for x in found]))
        columns = np.concatenate([np.arange(sides)[-3:] for _, sides in calls])
        rest = residual(a, b[:, columns], x) if unit < 1e-10 else b[:, columns] - a @ x
        ratios = abs(rest).sum(0) / norm / (abs(x).sum(0) * unit)
        errors = abs(x - exact[:, columns]).max(0) / abs(exact[:, columns]).max(0)
        assert ratios.max() < 30, (kind, ratios)
        assert errors.max() / (condition * unit) < 30, (kind, errors)
