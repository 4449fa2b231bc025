"""Quantities: the right unit or a TypeError, never a unit lost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.processes import run

import householder as hh
import householder.dask as hd

A, B = np.array([[2.0, 0], [0, 4]]), np.array([6.0, 8])


def library(name):
    """What makes a quantity from numbers and the name of a unit."""
    if name == "astropy":
        return pytest.importorskip("astropy.units").Quantity
    if name == "pint":
        return pytest.importorskip("pint").UnitRegistry().Quantity
    return pytest.importorskip("unyt").unyt_array


@pytest.fixture(scope="module", params=["astropy", "pint", "unyt"])
def q(request):
    return library(request.param)


def numbers(quantity, unit):
    """Fails unless it is a quantity that converts to this unit."""
    converted = quantity.to(unit)
    return converted.magnitude if hasattr(converted, "magnitude") else converted.value


def test_results_have_their_units(q):
    a, b = q(A, "s"), q(B, "m")
    for x in hh.solve(a, b), hh.solve_report(a, b).x, hh.lstsq(a, b).x:
        assert_array_equal(numbers(x, "m/s"), [3, 2])
    for x in hh.solve(A, b), hh.factor(A).solve(b):
        assert_array_equal(numbers(x, "m"), [3, 2])
    assert_array_equal(numbers(hh.solve(a, B), "1/s"), [3, 2])
    for inverse in hh.inv(a), hh.pinv(a):
        assert_array_equal(numbers(inverse, "1/s"), [[0.5, 0], [0, 0.25]])
    assert numbers(hh.det(a), "s**2") == 8
    assert_array_equal(numbers(hh.det(q(np.array([A] * 3), "s")), "s**2"), [8] * 3)
    lower, basis = hh.lq(a)
    assert type(basis) is np.ndarray
    assert_array_equal(numbers(lower, "s") @ basis, A)


def test_scale_and_dtype_are_kept(q):
    x = hh.solve(q(A.astype("f"), "km"), q(B.astype("f"), "m"))
    assert x.dtype == np.float32
    assert_allclose(numbers(x, "m/m"), [0.003, 0.002], rtol=1e-6)


def test_fit_with_weights(q):
    a, b = q(np.ones((2, 1)), "s"), q(np.array([0.0, 4]), "m")
    assert_allclose(numbers(hh.lstsq(a, b).residuals, "m**2"), [8])
    fit = hh.lstsq(a, b, weights=q(np.array([3.0, 1]), "1/kg"))
    assert_allclose(numbers(fit.x, "m/s"), [1])
    assert_allclose(numbers(fit.residuals, "m**2/kg"), [12])


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: hh.slogdet(a),
        lambda a, b: hh.factor(a),
        lambda a, b: hh.StreamingSolver(2).add(A, b),
        lambda a, b: hh.StreamingFit(2).add(a, B),
        lambda a, b: hh.StreamingFit(2).add(A, B, weights=b),
        lambda a, b: [fit := hh.StreamingFit(2), fit.add(B, 1), fit.add(B, b[0])],
        lambda a, b: hd.solve(a, B),
        lambda a, b: hh.solve([a[0], a[1]], B),
        lambda a, b: hh.solve(A, [1, b[1]]),
    ],
)
def test_call_that_cannot_carry_a_unit(q, call):
    with pytest.raises(TypeError, match="has the unit"):
        call(q(A, "s"), q(B, "m"))


def test_no_unit_is_no_obstacle(q):
    assert hh.slogdet(q(A, "")) == hh.slogdet(A)
    with pytest.raises(TypeError, match="has the unit"):
        hh.slogdet(q(A, "km/m"))


def test_units_that_do_not_multiply():
    u = pytest.importorskip("astropy.units")
    scales = u.deg_C, u.imperial.deg_F, u.mag, u.mmag, u.dex, u.dB, u.ABmag, u.mag / u.arcsec**2
    others = [library(name)(B, unit) for name in ("pint", "unyt") for unit in ("degC", "dB")]
    for b in [B * unit for unit in scales] + others:
        with pytest.raises(TypeError, match="offset or is logarithmic"):
            hh.solve(A, b)
    for unit in u.K, u.deg, u.Jy, u.percent, u.bit:
        assert hh.solve(A, B * unit).unit == unit
    for other in library("pint"), library("unyt"), library("astropy"):
        with pytest.raises(TypeError, match="different libraries"):
            hh.solve(library("pint")(A, "s"), other(B, "m"))


def test_one_registry_under_two_names():
    pint = pytest.importorskip("pint")
    x = hh.solve(pint.Quantity(A, "s"), pint.get_application_registry().Quantity(B, "m"))
    assert_array_equal(numbers(x, "m/s"), [3, 2])


def test_column_of_a_table():
    column = pytest.importorskip("astropy.table").Column(B, unit="m")
    assert_array_equal(numbers(hh.solve(library("astropy")(A, "s"), column), "m/s"), [3, 2])


def test_no_library_is_imported():
    script = """
        hh.solve(np.asmatrix([[1]]), range(1)), hh.lstsq([[1]], [1], None), hh.patch_numpy()
        print({"astropy", "pint", "unyt", "numba", "threadpoolctl", "dask"} & set(sys.modules))
    """
    assert run(script, "import warnings; warnings.simplefilter('ignore')") == "set()"


def test_fit_report(q):
    a, b = q(np.ones((2, 1)), "s"), q(np.array([0.0, 4]), "m")
    report = hh.lstsq_report(a, b, weights=q(np.array([3.0, 1]), "1/kg"))
    assert_allclose(numbers(report.variance, "m**2/kg"), [12])
    assert_allclose(numbers(report.unscaled_covariance, "kg/s**2"), [[0.25]])
    assert_allclose(numbers(report.standard_errors, "m/s"), [3**0.5])
