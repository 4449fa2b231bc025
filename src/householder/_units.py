"""Quantities of astropy, pint and unyt. None of them is imported here."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from ._imports import is_a


class Quantity(NamedTuple):
    numbers: Any
    unit: Any
    # Makes another quantity of the same library from numbers and a unit.
    make: Callable[[Any, Any], Any]
    # Whether zero in this unit is nothing, unlike zero degrees Celsius or zero decibels.
    is_proportional: bool


def as_quantity(value: Any) -> Quantity | None:
    if not (hasattr(type(value), "unit") or hasattr(value, "units")):
        return None
    if is_a(value, "astropy.units", "Quantity") or (
        is_a(value, "astropy.table.column", "BaseColumn") and value.unit is not None
    ):
        plain = is_a(value.unit, "astropy.units", "UnitBase")
        return Quantity(value.value, value.unit, sys.modules["astropy.units"].Quantity, plain)
    if is_a(value, "unyt", "unyt_array"):
        unyt, unit = sys.modules["unyt"], value.units
        plain = not unit.base_offset and unit.dimensions != unyt.dimensions.logarithmic
        return Quantity(value.d, unit, _in_unyt, plain)
    if is_a(value, "pint.facets.plain", "PlainQuantity"):
        plain = type(value)(0.0, value.units).to_root_units().magnitude == 0
        return Quantity(value.magnitude, value.units, type(value), plain)
    return None


def _in_unyt(numbers: Any, unit: Any) -> Any:
    unyt = sys.modules["unyt"]
    return (unyt.unyt_array if numbers.ndim else unyt.unyt_quantity)(numbers, unit)


def refuse_unit(value: Any, name: str) -> Any:
    """The value; or the numbers of a quantity that is no more than they are."""
    if not (quantity := as_quantity(value)):
        return value
    if quantity.is_proportional and quantity.unit == quantity.unit**0:
        return quantity.numbers
    raise TypeError(
        f"{name} has the unit '{quantity.unit}', which would be lost. Pass plain numbers; or "
        "where the result can have a unit, one quantity for the whole array."
    )


class Units:
    """The units of a call's arguments, by name, and in `bare` the arguments without them."""

    def __init__(self, **arguments: Any) -> None:
        self._found = {
            name: quantity for name, value in arguments.items() if (quantity := as_quantity(value))
        }
        self.bare = [
            self._found[name].numbers if name in self._found else value
            for name, value in arguments.items()
        ]
        for name, each in self._found.items():
            if not each.is_proportional:
                raise TypeError(
                    f"{name} has the unit '{each.unit}', which has an offset or is logarithmic. "
                    "Convert it to one that can be multiplied."
                )
        if len({each.make for each in self._found.values()}) > 1:
            raise TypeError("The arguments have units of different libraries or registries.")

    def give(self, result: Any, **powers: int) -> Any:
        """The result, in the product of these powers of the arguments' units."""
        unit = None
        for name, each in self._found.items():
            if name in powers:
                unit = (
                    each.unit ** powers[name] if unit is None else unit * each.unit ** powers[name]
                )
        return result if unit is None else each.make(result, unit)
