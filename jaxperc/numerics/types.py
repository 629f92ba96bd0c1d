"""Names for arrays by dtype and shape, so that a signature says what goes in.

The annotations are jaxtyping's. In a shape, ``*batch`` stands for any number of axes and a word
stands for one axis. They are for readers and for mypy, and are not checked when the program runs.

The first group is for kernels, whose arrays may be JAX's or NumPy's. The second is for the *host*,
the ordinary Python that reads tables and plans the kernels' work, whose arrays are always NumPy's.
"""

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

# In kernels.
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

# On the host. A row is one line of a table, and a draw is one set of parameters from a fit.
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
