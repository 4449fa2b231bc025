"""The rule that a conversion to an array loses no mask and no unit.

It knows no wrapper by name. Whatever has a `mask`, a `unit` or `units` carries one, and so does
whatever holds such a thing: as its `data` or `values`, as an item, or as what it converts to.
"""

import functools
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import position
from .._types import Array, Shape
from .units import as_quantity

_PLAIN = numbers.Number, np.generic, str, bytes, memoryview, type(None)
_NAMES = {"mask", "unit", "units", "data", "values"}
_NO_UNIT = "", "1", "dimensionless"
# Those of the dtypes that the kernels read.
_NUMBER_CODES = "?efdFD" + np.typecodes["AllInteger"]
# A wrapper or a list may hold itself.
_MOST_LAYERS, _MOST_AXES = 8, 64


@functools.lru_cache
def _declared(kind: Any) -> set[str]:
    """Its attributes that matter. The `data` of a compiled array is only its memory."""
    found = {name for name in _NAMES if hasattr(kind, name) and not callable(getattr(kind, name))}
    return found - {"data"} if inspect.isgetsetdescriptor(getattr(kind, "data", None)) else found


def _computed(value: Any) -> Any:
    """Dask's chunks may be other than it declares, and its own conversion strips them."""
    is_lazy = hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None
    return value.compute() if is_lazy else value


def _parts(value: Any) -> tuple[Any, Any, Any]:
    """Its unit, its mask and what it holds, each or None."""
    if quantity := as_quantity(value):
        is_number = quantity.is_proportional and quantity.unit == quantity.unit**0
        return None if is_number else quantity.unit, None, quantity.numbers
    # These leave out the labels that pandas and xarray answer to as if they were attributes.
    kind: Any = type(value)
    names = _declared(kind) | (getattr(value, "__dict__", {}).keys() & _NAMES)
    if "data" in names or getattr(value, "ndim", 0) != 1:
        names.discard("values")  # A copy, for a table.
    own = {name: getattr(value, name, None) for name in names}
    unit = own.get("unit") if own.get("units") is None else own["units"]
    inner = own.get("data", own.get("values"))
    return None if str(unit) in _NO_UNIT else unit, own.get("mask"), inner


def _refuse_losses(value: Any, name: str, index: Shape) -> None:
    for _ in range(_MOST_LAYERS):
        unit, mask, value = _parts(value)
        if unit is not None:
            raise TypeError(
                f"{position(name, index)} has the unit '{unit}', which would be lost. Pass "
                "plain numbers; or where the result can have a unit, one quantity of astropy, "
                "pint or unyt for the whole array."
            )
        if mask is not None and (mask := np.asarray(mask)).dtype.kind in "biu" and mask.any():
            index += tuple(np.argwhere(mask)[0].tolist())
            raise ValueError(f"{position(name, index)} is masked. Fill or drop masked entries.")
        if value is None or type(value) is np.ndarray:
            return
        value = _computed(value)


def _table_as_numbers(value: Any) -> Array | None:
    """A table of numbers that NumPy would make a Python object of each entry of; or else None.

    It does so if the columns mix bool with other dtypes, or if any is not one of its own.
    """
    if not (hasattr(type(value), "to_numpy") and hasattr(type(value), "dtypes")):
        return None
    dtypes = {*value.dtypes} if getattr(value, "ndim", 0) == 2 else set()
    native = [getattr(each, "numpy_dtype", each) for each in dtypes]
    if not all(isinstance(each, np.dtype) and each.char in _NUMBER_CODES for each in native):
        return None
    kinds = {each.kind for each in native}
    nullable = not all(isinstance(each, np.dtype) for each in dtypes)
    if not (nullable or kinds > {"b"}):
        return None
    # Objects keep a missing entry apart from a NaN, so that it can be named.
    if nullable and value.isna().any(axis=None):
        return None
    array: Array = value.to_numpy(np.result_type(*native))
    return array


def _refuse_times(value: Any, name: str) -> None:
    """A table with a schema would turn them into counts of whatever unit it stores them in."""
    columns = value.schema if hasattr(type(value), "schema") else None
    if hasattr(getattr(value, "dtype", None), "to_schema"):
        columns = value.dtype.to_schema()
    for column, kind in columns.items() if isinstance(columns, Mapping) else ():
        if hasattr(kind, "is_temporal") and kind.is_temporal():
            raise TypeError(
                f"Column {column!r} of {name} has dtype {kind}; it must hold real or complex "
                "numbers. Convert it to a number of days or seconds."
            )


def _bare(value: Any, name: str, index: Shape) -> Any:
    """Something that NumPy can convert with no loss."""
    if type(value) is np.ndarray or isinstance(value, _PLAIN):
        return value
    if isinstance(value, Sequence) and not hasattr(value, "__array__"):
        if len(index) == _MOST_AXES:
            raise ValueError(f"{name} is not a rectangular array: it nests too deeply.")
        if all(issubclass(kind, _PLAIN) for kind in {*map(type, value)}):
            return value
        return [_bare(item, name, (*index, i)) for i, item in enumerate(value)]
    value = _computed(value)
    _refuse_losses(value, name, index)
    _refuse_times(value, position(name, index))
    if (table := _table_as_numbers(value)) is not None:
        return table
    # Any unit is 1 by now, but pint would warn of losing it.
    array = np.asanyarray(quantity.numbers if (quantity := as_quantity(value)) else value)
    if array is not value and type(array) is not np.ndarray:
        _refuse_losses(array, name, index)
    # Inside a list, NumPy would keep this array as an entry, in place of the object that it holds.
    return array[()] if index and array.dtype == object else array


def unwrapped(value: Any, name: str) -> Array:
    """A plain array; or a ValueError for a masked entry, and a TypeError for a unit."""
    bare = _bare(value, name, ())
    try:
        return np.asarray(bare)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
