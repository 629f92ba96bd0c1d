"""Arrays by dtype and shape. A kernel's arrays may be JAX's or NumPy's; a table's are NumPy's."""

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

AnyArray = Array | np.ndarray
Floats = Float[Array | np.ndarray, "*batch"]
Real = Floats | float
Mask = Bool[Array | np.ndarray, "*batch"] | np.bool_
Scalar = Float[Array | np.ndarray, ""]
Vector = Float[Array | np.ndarray, " n"]
Matrix = Float[Array | np.ndarray, "m n"]
Integers = Int[Array | np.ndarray, "*batch"]
Result = Float[Array, "*batch"]
"""What a public function returns: a value for each policy of a `Risk`."""

Host = Float[np.ndarray, "*shape"]
Column = Float[np.ndarray, " rows"]
Index = Int[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]
PerDraw = Float[np.ndarray, "draws *more"]
ByDraw = Float[np.ndarray, "rows draws"]
Days = Shaped[np.ndarray, " rows"]
"""Of dtype datetime64[D], with NaT for a blank."""
HostComplex = Complex[np.ndarray, "*batch points"]
Shared = Column | float
"""A value for each row, or one for all."""
