"""Name this package's Dask tasks, as a cluster's dashboard and logs show them."""

import re
import uuid


def unique_name(label: str) -> str:
    """Return a name that the dashboard shows as "fkf-" and the words of `label`.

    It has a random suffix: a cluster remembers results by name, so no two runs may share one.
    """
    return "-".join(["fkf", *re.findall("[a-z]+", label.lower()), uuid.uuid4().hex])
