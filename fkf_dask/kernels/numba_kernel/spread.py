"""Map the float32 values of 16 columns onto an even range. The map never falls as a value rises."""

from typing import Any

from fkf_dask.kernels.numba_kernel.jit import inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    convert,
    load,
    maximum,
    minimum,
    recast,
    splat,
    where,
)

_NEAR_FLOAT32_MAX = 3e38
_LARGEST_KNEE_BITS = 0x7E000000  # The bits of 2**125.


@inner
def _symlog(values: Any, knee: Any) -> Any:
    """Return `values` under an increasing map that is linear near 0 and logarithmic past `knee`.

    The bits of a float stand in for its logarithm.
    """
    zero = splat(values, 0)
    magnitude = convert(recast(maximum(values, zero - values) + knee) - recast(knee), values)
    return where(values < 0, zero - magnitude, magnitude)


@inner
def fit_spread(floats: Any, n: int, sample_step: int, span: float) -> Any:
    """Fit a map that spreads the values of each of 16 columns evenly between 0 and `span`.

    `floats` points to `n` rows of 16 values, of which every `sample_step`-th is looked at; other
    rows may map outside the range. Returns the vectors (knee, low, scale) for `apply_spread`.
    """
    zero = splat(floats, 0)
    low, high = zero + _NEAR_FLOAT32_MAX, zero - _NEAR_FLOAT32_MAX
    total, count = zero, zero
    for row in range(0, n, sample_step):
        value = load(floats, row * LANES)
        magnitude = maximum(value, zero - value)
        nonzero = magnitude > 0
        # A comparison with NaN is false, so for NaN these give their second argument.
        low, high = minimum(value, low), maximum(value, high)
        total = where(nonzero, total + convert(recast(magnitude), floats), total)
        count = where(nonzero, count + 1, count)
    # A knee near the geometric mean evens out bell-shaped and heavy-tailed values alike.
    knee = recast(convert(minimum(total / maximum(count, 1), _LARGEST_KNEE_BITS), recast(zero)))
    low, high = _symlog(low, knee), _symlog(high, knee)
    return knee, low, splat(floats, span) / maximum(high - low, 1)


@inner
def apply_spread(values: Any, fitted: Any) -> Any:
    """Map a vector of values, keeping their order, onto the even range that `fit_spread` fitted."""
    knee, low, scale = fitted
    return (_symlog(values, knee) - low) * scale
