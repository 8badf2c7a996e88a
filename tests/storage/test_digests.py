import hashlib
from typing import NamedTuple

import numpy as np
import pytest

from fkf_dask.base.options import GroupOptions, ReadOptions
from fkf_dask.significance.draws import Ladder
from fkf_dask.significance.patterns import Pattern
from fkf_dask.storage.digests import Unquoted, digest
from fkf_dask.storage.locations import Location


def of_text(text):
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@pytest.mark.parametrize(
    "value", [(), (1,), [(None, "a'b"), {"k": (1.5, np.dtype("<f4"))}], [np.int64(3)], b"\0"]
)
def test_plain_values_count_as_python_spells_them(value):
    assert digest(value) == of_text(repr(value))


def test_our_classes_count_as_the_releases_spelled_them():
    ladder = "[Ladder(pattern=Pattern(stretches=((0, 60),)), number=1, orders=9, target=inf)]"
    assert digest([Ladder(Pattern.untied(60), 1, 9, np.inf)]) == of_text(ladder)
    assert digest(GroupOptions("a")) == of_text("GroupOptions(reference='a', direction='both')")
    assert digest({"output": Unquoted("/a/b")}) == of_text("{'output': /a/b}")
    assert digest(ReadOptions(match="id", key="k")) == of_text(
        "ReadOptions(response_file=None, features_in_rows=False, exclude=(), id_column=None, "
        "categorical=(), na_values=(), key='k', layer=None, header='auto', delimiter=None, "
        "decimal=None, encoding=None)"
    )


def test_renaming_a_class_or_a_field_changes_nothing():
    class Renamed(NamedTuple):
        ranges: tuple

        def digest_fields(self):
            return "Pattern", {"stretches": self.ranges}

    assert digest(Renamed(((0, 60),))) == digest(Pattern.untied(60))


def test_a_class_of_ours_without_fixed_names_is_refused():
    with pytest.raises(TypeError, match="digest_fields"):
        digest([Location.of("a")])
