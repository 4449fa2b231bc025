"""Harwell-Boeing and SuiteSparse matrices, and NIST's regression sets."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg.lapack import get_lapack_funcs
from support.matrices.basic import application, application_system
from support.oracles.measures import backward_error, eps, relative_error

import householder as hh

SOLVED = sorted(
    path.stem for path in Path(os.environ.get("HOUSEHOLDER_TEST_DATA", "")).glob("solutions/*.npz")
) or ["absent"]
# Digits in the worst coefficient of the exact solution of the data as rounded to float64.
ATTAINABLE = {
    "Norris": 14.1, "Pontius": 13.5, "NoInt1": 14.7, "NoInt2": 15, "Filip": 7.6, "Longley": 14.6,
    "Wampler1": 15, "Wampler2": 13.2, "Wampler3": 15, "Wampler4": 15, "Wampler5": 15,
}  # fmt: skip


@pytest.mark.parametrize("name", SOLVED)
def test_application_matrix(data, name):
    a, b, exact = application_system(data, name)
    report = hh.solve_report(a, b)
    assert backward_error(a, b, report.x) <= 4
    lapack_bound = get_lapack_funcs("gesvx", [a])(a, b[:, None])[9][0]
    assert relative_error(report.x, exact) <= report.error_bound <= 10 * lapack_bound
    extra = hh.solve_report(a, b, refine="extra")
    assert relative_error(extra.x, exact) <= min(2 * eps(float), extra.error_bound)


@pytest.mark.parametrize("name", ["arc130", "gre_115", "mcca"])
def test_sparse_solution_has_the_same_bits_in_a_report(data, name):
    a = application(data, name)
    for b in a[:, 3], *np.eye(len(a))[[0, len(a) // 2]]:
        assert_array_equal(hh.solve_report(a, b).x, hh.solve(a, b))


@pytest.mark.parametrize("name", ["arc130", "gre_115", "mcca", "fs_183_1", "w156"])
def test_solution_that_is_mostly_zeros(data, name):
    a = application(data, name)
    for x in hh.solve(a, a), np.column_stack([hh.solve(a, b) for b in a.T]):
        assert backward_error(a, a, x) <= 4


@pytest.mark.parametrize(("name", "column"), [("arc130", 59), ("mcca", 25)])
def test_column_of_the_matrix_gives_a_column_of_the_identity(data, name, column):
    a = application(data, name)
    assert_array_equal(hh.solve(a, a[:, column]), np.eye(len(a))[column])


@pytest.mark.parametrize("name", ["gent113", "Ragusa16"])
def test_singular_matrix_is_refused(data, name):
    a = application(data, name)
    with pytest.raises(hh.IllConditionedError):
        hh.solve(a, np.ones(len(a)))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "name", ["gent113", "Ragusa16", "ash219", "illc1033", "well1033", "lp_afiro", "lp_e226"]
)
def test_rank_and_minimum_norm(data, name, transpose, rng):
    a = application(data, name).T if transpose else application(data, name)
    b = rng.standard_normal(len(a))
    x, _, rank, _ = np.linalg.lstsq(a, b)
    fit = hh.lstsq(a, b)
    assert fit.rank == rank
    assert relative_error(fit.x, x) < 1e-10


def regression(data, name):
    lines = (data / "nist" / f"{name}.dat").read_text().splitlines()
    found = (re.match(r"\s+B(\d+)\s+([-\d]\S+)\s+(\S+)", line) for line in lines[:60])
    certified = {int(match[1]): (match[2], match[3]) for match in found if match}
    table = np.loadtxt(lines[60:])
    if table.shape[1] > 2:
        a = np.column_stack([np.ones(len(table)), table[:, 1:]])
    else:
        a = table[:, 1:] ** np.array(list(certified))
    return a, table[:, 0], *np.array(list(certified.values()), float).T


@pytest.mark.parametrize("name", ATTAINABLE)
def test_nist_regression(data, name):
    a, y, certified, _ = regression(data, name)
    for refine in "extra", "auto":
        error = abs(hh.lstsq(a, y, refine=refine).x / certified - 1).max()
        assert error <= 10.0 ** (0.5 - ATTAINABLE[name])


@pytest.mark.parametrize("name", ATTAINABLE)
def test_nist_standard_deviations(data, name):
    """Those of the two exact fits are certified as zero."""
    a, y, x, certified = regression(data, name)
    allowed = certified * (1e-7 if name == "Filip" else 1e-12) if certified.any() else 1e-13 * x
    for report in hh.lstsq_report(a, y), hh.lstsq_report([a] * 5, y):
        assert (abs(report.standard_errors - certified) <= allowed).all()
