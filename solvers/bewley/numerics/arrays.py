"""The array type of the numerical code."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
# A number, or an array that broadcasts over a mesh.
Numeric = Array | float
