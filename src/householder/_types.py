"""Names for annotations."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
Integer: TypeAlias = int | np.integer[Any]
Real: TypeAlias = float | np.floating[Any] | np.integer[Any]

Refine: TypeAlias = Literal["auto", "none", "extra"]
Errors: TypeAlias = Literal["raise", "nan", "warn"]
Deficient: TypeAlias = Literal["raise", "shortest"]
Trans: TypeAlias = Literal["N", "T", "H"]
Mode: TypeAlias = Literal["reduced", "complete"]


class Options(TypedDict, total=False):
    """The keywords of `solve`, for overloads."""

    tol: Real | None
    refine: Refine
    errors: Errors


# The dtypes that a result keeps from its inputs.
Number = TypeVar("Number", np.float32, np.float64, np.complex64, np.complex128)

# The entries of a result object. The default lets users name its class without one.
if TYPE_CHECKING:
    import typing_extensions

    Entry = typing_extensions.TypeVar("Entry", bound=np.generic, default=Any, covariant=True)
else:
    Entry = TypeVar("Entry")
