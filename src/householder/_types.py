"""Names for annotations."""

from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]

Refine: TypeAlias = Literal["auto", "none", "extra"]
Errors: TypeAlias = Literal["raise", "nan"]

# The dtypes that a result keeps from its inputs.
Number = TypeVar("Number", np.float32, np.float64, np.complex64, np.complex128)
