"""Quantities of astropy, pint and unyt. None of them is imported here."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

# What astropy's units decompose to if they have an offset or a logarithm. It does not mark them.
_ASTROPY_SCALES = {"deg_C", "deg_F", "dex", "mag"}


class Quantity(NamedTuple):
    numbers: Any
    unit: Any
    # Makes another quantity of the same library from numbers and a unit.
    make: Callable[[Any, Any], Any]
    # Units can be multiplied only if they have this in common.
    registry: object
    # Whether zero in this unit is nothing, unlike zero degrees Celsius or zero decibels.
    is_proportional: bool


def _is_a(value: object, module: str, name: str) -> bool:
    """Until a class exists, as while another thread imports its module, it has no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def as_quantity(value: Any) -> Quantity | None:
    if not (hasattr(type(value), "unit") or hasattr(value, "units")):
        return None
    if _is_a(value, "astropy.units", "Quantity") or (
        _is_a(value, "astropy.table.column", "BaseColumn") and value.unit is not None
    ):
        astropy, unit = sys.modules["astropy.units"], value.unit
        proportional = isinstance(unit, astropy.UnitBase) and _ASTROPY_SCALES.isdisjoint(
            base.name for base in unit.decompose().bases
        )
        return Quantity(value.value, unit, astropy.Quantity, astropy, proportional)
    if _is_a(value, "unyt", "unyt_array"):
        unyt, unit = sys.modules["unyt"], value.units
        proportional = not (unit.base_offset or unit.dimensions.has(unyt.dimensions.logarithmic))
        return Quantity(value.d, unit, _in_unyt, unyt, proportional)
    if _is_a(value, "pint.facets.plain", "PlainQuantity"):
        proportional = type(value)(0.0, value.units).to_root_units().magnitude == 0
        return Quantity(value.magnitude, value.units, type(value), value._REGISTRY, proportional)
    return None


def _in_unyt(numbers: Any, unit: Any) -> Any:
    unyt = sys.modules["unyt"]
    return (unyt.unyt_array if numbers.ndim else unyt.unyt_quantity)(numbers, unit)


class Units:
    """The units of a call's arguments, by name, and in `bare` the arguments without them."""

    def __init__(self, **arguments: Any) -> None:
        self._found: dict[str, Quantity] = {}
        for name, value in arguments.items():
            if not (quantity := as_quantity(value)):
                continue
            if not quantity.is_proportional:
                raise TypeError(
                    f"{name} has the unit '{quantity.unit}', which has an offset or is "
                    "logarithmic. Convert it to one that can be multiplied."
                )
            if any(each.registry is not quantity.registry for each in self._found.values()):
                raise TypeError("The arguments have units of different libraries or registries.")
            self._found[name], arguments[name] = quantity, quantity.numbers
        self.bare = arguments.values()

    def give(self, result: Any, **powers: int) -> Any:
        """The result, in the product of these powers of the arguments' units."""
        unit = None
        for name, each in self._found.items():
            if name in powers:
                factor = each.unit ** powers[name]
                unit = factor if unit is None else unit * factor
        return result if unit is None else each.make(result, unit)
