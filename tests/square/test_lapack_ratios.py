"""LAPACK's acceptance test for linear solvers: two scaled ratios must stay under 30."""

import numpy as np
import pytest
from support.matrices.basic import conditioned, random
from support.oracles.measures import double, eps, residual

import householder as hh

SIZES = [0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 23, 24, 25, 31, 32, 33, 47, 48, 49, 63, 64, 65]
SIZES += [71, 72, 73, 95, 96, 97, 127, 128, 129, 255, 256, 257, 399, 401, 513]
KINDS = ["diagonal", "upper", "lower", "dense", "root", "limit", "tiny", "huge"]


def make(rng, kind, n, dtype):
    info = np.finfo(dtype)
    condition = {"root": (0.1 / eps(dtype)) ** 0.5, "limit": 0.1 / eps(dtype)}.get(kind, 2)
    a = conditioned(rng, n, condition, dtype)
    if kind == "diagonal":
        return np.diag(np.geomspace(1, 0.5, n) * np.sign(a.diagonal())).astype(dtype)
    if kind in ("upper", "lower"):
        a = np.linalg.qr(a)[1]
        return a if kind == "upper" else a.T
    small = info.tiny / info.eps / 4
    return a * {"tiny": small, "huge": 1 / small}.get(kind, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_ratios(kind, dtype, rng):
    unit = eps(dtype) / 2
    for n in SIZES:
        a, exact = make(rng, kind, n, dtype), random(rng, (n, 23), dtype)
        b = (double(a) @ exact).astype(dtype)
        if n == 0:
            assert hh.solve(a, b).shape == (0, 23)
            continue
        norm = abs(double(a)).sum(0).max()
        condition = np.linalg.cond((a / norm).astype(np.complex128), 1)
        for refine, sides in ("auto", 1), ("auto", 23), ("none", 2), ("none", 23):
            x = hh.solve(a, b[:, :sides], refine=refine, tol=0 if kind == "limit" else None)
            assert x.dtype == dtype
            x = double(x[:, -3:])
            columns = slice(sides - x.shape[1], sides)
            ratio = abs(residual(a, b[:, columns], x)).sum(0) / norm / (abs(x).sum(0) * unit)
            error = abs(x - exact[:, columns]).max(0) / abs(exact[:, columns]).max(0)
            assert ratio.max() < 30, (n, refine, sides)
            assert error.max() / (condition * unit) < 30, (n, refine, sides)
