"""However an array is wrapped, its mask or its unit is never dropped in silence."""

import collections

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import householder as hh
import householder.dask as hd

u = pytest.importorskip("astropy.units")
nddata = pytest.importorskip("astropy.nddata")
masked = pytest.importorskip("astropy.utils.masked")
table = pytest.importorskip("astropy.table")
pandas, pint, unyt, xarray = map(pytest.importorskip, ["pandas", "pint", "unyt", "xarray"])

A, B = np.array([[4.0, 1], [2, 3]]), np.array([6.0, 8])


class Holder:
    """A wrapper of a library that we have never heard of."""

    def __init__(self, data, **attributes):
        vars(self).update(attributes, data=data)

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.data)


class Reader:
    """Like a variable in a file, it shows what it holds only when it is read."""

    def __init__(self, stored):
        self._stored = stored

    def __array__(self, dtype=None, copy=None):
        return self._stored


def lazy(array):
    return da.from_array(array, chunks=1)


def undeclared(array):
    """Its chunks are not what Dask takes them for."""
    return da.zeros(2).map_blocks(lambda _: array, meta=np.empty(0))


def fed(stream, b):
    stream.add(A, b)
    return stream


# Each gives x = [1, 2].
CALLS = [
    lambda b: hh.solve(A, b),
    lambda b: hh.lstsq(A, b).x,
    lambda b: hh.lstsq(A, B, weights=b).x,
    lambda b: hh.solve_report(A, b).x,
    lambda b: hh.factor(A).solve(b),
    lambda b: hh.solve([b, [2, 3]], [22, 8]),
    lambda b: hh.inv(collections.deque([b, [2, 3]])) @ [22, 8],
    lambda b: fed(hh.StreamingSolver(2), b).solution(),
    lambda b: fed(hh.StreamingFit(2), b).result().x,
    lambda b: hd.solve(A, b).compute(),
]
WITH_MASK = {
    "np.ma": lambda mask: np.ma.array(B, mask=mask),
    "Masked": lambda mask: masked.Masked(B, mask),
    "Masked number": lambda mask: masked.Masked(u.Quantity(B), mask),
    "MaskedColumn": lambda mask: table.MaskedColumn(B, mask=mask),
    "NDDataArray": lambda mask: nddata.NDDataArray(B, mask=np.array(mask, bool)),
    "Dask": lambda mask: lazy(np.ma.array(B, mask=mask)),
    "Dask, undeclared": lambda mask: undeclared(np.ma.array(B, mask=mask)),
    "Masked in xarray": lambda mask: xarray.DataArray(masked.Masked(B, mask)),
    "np.ma in pint": lambda mask: pint.Quantity(np.ma.array(B, mask=mask)),
    "unknown": lambda mask: Holder(B, mask=mask),
    "unknown, nested": lambda mask: Holder(Holder(np.ma.array(B, mask=mask))),
    "unknown, lazy": lambda mask: Holder(lazy(np.ma.array(B, mask=mask))),
    "unknown, read": lambda mask: Reader(np.ma.array(B, mask=mask)),
}
WITH_UNIT = {
    "astropy in np.ma": lambda: np.ma.array(B * u.m),
    "unyt in np.ma": lambda: np.ma.array(unyt.unyt_array(B, "m")),
    "astropy in xarray": lambda: xarray.DataArray(B * u.m),
    "pint in xarray": lambda: xarray.DataArray(pint.Quantity(B, "m")),
    "astropy in Dask": lambda: lazy(B * u.m),
    "Dask, undeclared": lambda: undeclared(B * u.m),
    "astropy in Dask in xarray": lambda: xarray.DataArray(lazy(B * u.m)),
    "astropy in pandas": lambda: pandas.Series(B * u.m, copy=False),
    "CCDData": lambda: nddata.CCDData(B, unit="adu"),
    "unknown": lambda: Holder(B, units="m"),
    "unknown, nested": lambda: Holder(Holder(B * u.m)),
    "unknown, read": lambda: Reader(B * u.m),
}
HARMLESS = {
    "labels of pandas": lambda: pandas.Series(B, ["unit", "units"]),
    "labels of xarray": lambda: xarray.DataArray(
        B, {"mask": ("x", [True, True])}, "x", attrs={"units": "m"}
    ),
    "dimensionless": lambda: nddata.CCDData(B, unit=""),
    "nothing set": lambda: Holder(B, mask=None, unit=None),
    "a method": lambda: type("Vector", (Holder,), {"unit": lambda _: None})(B),
    "a buffer": lambda: memoryview(B),
}


@pytest.mark.parametrize("kind", WITH_MASK)
def test_masked_entry_is_refused(kind):
    for call in CALLS:
        with pytest.raises(ValueError, match=r"\] is masked"):
            call(WITH_MASK[kind]([False, True]))
        x = call(WITH_MASK[kind]([False, False]))
        assert_allclose(np.asarray(getattr(x, "magnitude", x)), [1, 2])


@pytest.mark.parametrize("kind", WITH_UNIT)
def test_wrapped_unit_is_refused(kind):
    for call in CALLS:
        with pytest.raises(TypeError, match="has the unit"):
            call(WITH_UNIT[kind]())


@pytest.mark.parametrize("kind", HARMLESS)
def test_wrapper_that_loses_nothing(kind):
    for call in CALLS:
        assert_allclose(np.asarray(call(HARMLESS[kind]())), [1, 2])


def test_unit_goes_through_where_nothing_is_masked():
    assert hh.solve(A, masked.Masked(B * u.m)).unit == u.m
    with pytest.raises(ValueError, match=r"b\[0\] is masked"):
        hh.solve(A, masked.Masked(B * u.m, [True, False]))


def test_single_rows_of_a_stream():
    fit = fed(hh.StreamingFit(2), B)
    for b in np.ma.masked, masked.Masked(1.0, True):
        with pytest.raises(ValueError, match="b is masked"):
            fit.add(B, b)


def test_dask_array_is_computed_once():
    calls = []
    b = da.zeros(2).map_blocks(lambda _: calls.append(1) or B, meta=np.empty(0))
    hh.factor([xarray.DataArray(b), [2, 3]])
    assert calls == [1]


class StrictFrame(pandas.DataFrame):
    """NumPy's own conversion of a mixed table makes a Python object of every entry."""

    def __array__(self, dtype=None, copy=None):
        array = super().__array__(dtype, copy)
        assert array.dtype != object
        return array


@pytest.mark.parametrize(
    "dtypes",
    [("d", "?", "?"), ("f", "?", "b"), ("D", "?", "Q"), ("Float64", "boolean", "Int8"),
     ("d", "d", "Int64"), ("Float32",) * 3, ("f", "f", "b"), ("?",) * 3],
)  # fmt: skip
def test_table_of_mixed_columns(dtypes, rng):
    columns = {j: pandas.Series(rng.integers(0, 2, 30)).astype(t) for j, t in enumerate(dtypes)}
    frame, b = StrictFrame(columns), rng.standard_normal(30).astype("f")
    plain = np.column_stack([column.to_numpy() for column in columns.values()])
    assert_array_equal(hh.lstsq(frame, b).x, hh.lstsq(plain, b).x, strict=True)


@pytest.mark.parametrize(
    "dtypes",
    [("Float32",) * 3, ("float[pyarrow]",) * 3, ("f", "Float32", "f"), ("f", "f", "f", "?")],
)
def test_table_in_single_precision_is_judged_at_its_own_eps(dtypes, rng):
    if "pyarrow" in dtypes[0]:
        pytest.importorskip("pyarrow")
    a = np.column_stack([rng.standard_normal((50, 3)), np.arange(50) % 2]).astype("f")
    a[:, 2] = a[:, 0] + a[:, 1]
    a, b = a[:, : len(dtypes)], rng.standard_normal(50).astype("f")
    frame = pandas.DataFrame(a).astype(dict(enumerate(dtypes)))
    fit = hh.lstsq(frame, b)
    assert fit.rank == len(dtypes) - 1
    assert_array_equal(fit.x, hh.lstsq(a, b).x, strict=True)
    assert_array_equal(hh.pinv(frame), hh.pinv(a), strict=True)


@pytest.mark.parametrize("kind", ["Date", "Datetime", "Duration", "Time"])
def test_times_in_a_polars_table_are_refused(kind):
    polars = pytest.importorskip("polars")
    numbers = polars.DataFrame({"x": [4.0, 2], "when": [1, 3]})
    frame = numbers.cast({"when": getattr(polars, kind)})
    assert_allclose(hh.lstsq(numbers, B).x, [1, 2])
    for a in frame, frame.to_struct():
        for call in hh.pinv, lambda a: hh.solve(a, B), lambda a: hh.lstsq(A, a):
            with pytest.raises(TypeError, match=f"Column 'when' of [ab] has dtype {kind}"):
                call(a)


def test_labels_of_xarray_come_back_only_where_they_fit(rng):
    a, b = rng.standard_normal((5, 2)), rng.standard_normal((5, 3))
    by_series = xarray.DataArray(b, {"series": [1, 2, 3]}, ("time", "series"))
    by_time = by_series.assign_coords(time=np.arange(5))
    assert_allclose(hh.lstsq(a, by_series).x.sel(series=2), hh.lstsq(a, b).x[:, 1])
    assert hh.lstsq(np.eye(5), by_time).x.equals(by_time)
    for call in (
        lambda b: hh.lstsq(a, b[:, 0]).x,
        lambda b: hh.lstsq_report(a, b).standard_errors,
        lambda b: hh.solve([np.eye(5)] * 2, b),
        hh.pinv,
    ):
        assert type(call(by_time)) is np.ndarray
        assert_array_equal(call(by_time), call(b))


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", object])
def test_missing_entry_of_a_table_is_named(dtype):
    frame = pandas.DataFrame({"x": [1.0, 2, 3], "flag": [True, False, True]})
    frame["gap"] = pandas.array([1, pandas.NA, pandas.NA], dtype)
    with pytest.raises(ValueError, match=r"a\[1, 2\] is missing"):
        hh.lstsq(frame, [1, 2, 3])
    frame["gap"] = [1, 2, np.nan]
    with pytest.raises(ValueError, match=r"a\[2, 2\] is nan"):
        hh.lstsq(frame, [1, 2, 3])


@pytest.mark.parametrize("column", [["1", "2"], np.ones(2, "g"), np.ones(2, "m8[s]")])
def test_table_that_holds_more_than_numbers_is_refused(column):
    with pytest.raises(TypeError):
        hh.lstsq(pandas.DataFrame({"flag": [True, False], "other": column}), [1, 2])


def test_list_that_holds_itself():
    a = []
    a += [a, a]
    with pytest.raises(ValueError, match="nests too deeply"):
        hh.inv(a)


def test_the_answer_is_a_tensor_if_b_is():
    torch = pytest.importorskip("torch")
    a, b = torch.from_numpy(A), torch.from_numpy(B)
    for matrix, side in (a, b), (A, b), (a, B):
        x = hh.solve(matrix, side)
        assert type(x) is type(side)
        assert x.tolist() == [1, 2]
    with pytest.raises(RuntimeError, match="requires grad"):
        hh.solve(a.clone().requires_grad_(), b)
