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


@inner
def _bent(values: Any, knee: Any) -> Any:
    """An increasing map that is linear below `knee` and logarithmic above it."""
    zero = splat(values, 0)
    size = convert(recast(maximum(values, zero - values) + knee) - recast(knee), values)
    return where(values < 0, zero - size, size)


@inner
def survey(floats: Any, n: int, apart: int, span: float) -> Any:
    """What `spread` needs to put rows this far `apart` between 0 and `span`."""
    zero = splat(floats, 0)
    low, high, total, count = zero + 3e38, zero - 3e38, zero, zero
    for row in range(0, n, apart):
        value = load(floats, row * LANES)
        size = maximum(value, zero - value)
        seen = size > 0  # A comparison with NaN is false, so `minimum` gives its second.
        low, high = minimum(value, low), maximum(value, high)
        total = where(seen, total + convert(recast(size), floats), total)
        count = where(seen, count + 1, count)
    # A knee near the geometric mean evens out bell-shaped and heavy-tailed values alike.
    knee = recast(convert(minimum(total / maximum(count, 1), 0x7E000000), recast(zero)))
    low, high = _bent(low, knee), _bent(high, knee)
    return knee, low, splat(floats, span) / maximum(high - low, 1)


@inner
def spread(values: Any, surveyed: Any) -> Any:
    knee, low, scale = surveyed
    return (_bent(values, knee) - low) * scale
