"""Hashes that name checkpoints, receipts and versions of the data.

These names are stored, so the same parts must give the same digest in every release. A class of
this package is therefore never hashed by its `repr`, which a rename would change. It has a method
`digest_fields` instead, which returns a fixed label and fixed names for its values.
"""

import hashlib
from typing import Any

import numpy as np

_BYTES_AT_ONCE = 2**24


class Unquoted(str):
    """A string that `digest` hashes without the quotes of its `repr`, as it does a `Location`."""


def digest(*parts: Any) -> str:
    """Return a hash of these arrays and plain values, as 32 hexadecimal digits."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and not part.dtype.hasobject:
            state.update(repr((part.dtype, part.shape)).encode())
            step = max(1, _BYTES_AT_ONCE * len(part) // max(1, part.nbytes))
            for start in range(0, len(part), step):
                state.update(part[start : start + step].tobytes())
        else:
            state.update(_stable_repr(part.tolist() if hasattr(part, "tolist") else part).encode())
    return state.hexdigest()[:32]


def _stable_repr(value: Any) -> str:
    """Return the text that is hashed for a value, which stays the same in every release.

    It is the value's `repr`, except that this package's classes give their `digest_fields`.
    """
    if isinstance(value, Unquoted):
        return str(value)
    if hasattr(value, "digest_fields"):
        label, fields = value.digest_fields()
        arguments = ", ".join(f"{name}={_stable_repr(item)}" for name, item in fields.items())
        return f"{label}({arguments})"
    if type(value).__module__.startswith("fkf_dask"):
        raise TypeError(f"{type(value).__name__} needs a method digest_fields to be in a digest.")
    if type(value) is dict:
        pairs = (f"{_stable_repr(key)}: {_stable_repr(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if type(value) is list:
        return "[" + ", ".join(map(_stable_repr, value)) + "]"
    if type(value) is tuple:
        return "(" + ", ".join(map(_stable_repr, value)) + (",)" if len(value) == 1 else ")")
    return repr(value)
