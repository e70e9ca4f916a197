"""Array aliases."""

from typing import Any

from numpy.typing import NDArray

# The element types are for the reader: NumPy's stubs disagree between releases on what
# arithmetic returns, and both supported generations must type-check.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
