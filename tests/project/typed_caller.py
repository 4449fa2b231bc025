"""Calls that `make lint` checks against the annotations. Nothing runs them."""

from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import householder as hh
import householder.dask as hd


def with_numpys_scalars(a: NDArray[np.float32], tol: np.float32, n: np.int64) -> None:
    assert_type(hh.solve(a, a, tol=tol), NDArray[np.float32])
    assert_type(hh.inv(a, tol=n), NDArray[np.float32])
    assert_type(hh.factor(a, tol=tol).inv(), NDArray[np.float32])
    assert_type(hh.lstsq(a, a, tol=tol).x, NDArray[np.float32])
    assert_type(hh.pinv(a, tol=tol), NDArray[np.float32])
    hh.solve_report(a, a, tol=tol)
    hh.lstsq_report(a, a, tol=tol)
    hh.StreamingSolver(n, tol=tol)
    hh.StreamingFit(n, tol=tol, forget=tol)
    hd.solve(a, a, tol=tol)
    hd.lstsq(a, a, tol=tol)
