"""The warnings that the tests' data often draws, and a mark that lets them pass.

Any other `ScreeningWarning` fails its test. A test that is about a warning asserts it, with
`pytest.warns` or from the result's `warnings`.
"""

import pytest

# About the values.
MISSING_VALUES = r"missing values? in \S+ columns? (count as lowest|are left out)"
MISSING_RESPONSE = r"Left out \S+ rows? with a missing response"
MISSING_COVARIATE = r"Left out \S+ rows? with a missing covariate"

# About the slices and the ranking.
SMALL_SLICE = r"The smallest slice has \S+ rows?, so scores will be noisy"
SMALL_GROUP = r"With fewer than \S+ rows, scores will be noisy for"
CLASS_LEFT_OUT = r"Left out \S+ rows? in classes of fewer than"
RARE_SLICE = r"The smallest (class|slice) has \S+ of \S+ rows, so chance alone"
CLASS_CODES = "The response holds the whole numbers"
COMMON_VALUE = "so no scheme tells its other values apart"
RESPONSE_AS_FEATURE = "holds the response's own values"
LARGE_TIE = "columns tie at the cut-off"
SORTED_LABELS = "count in their sorted order, which hides their effect"
FEW_PERMUTATIONS = "permutations, no p-value is below"

# About pairing rows with responses.
BY_POSITION = "Rows were paired by position, but"
BY_ROW_NUMBER = r"Matched \S+ samples by row number\."
DOUBTFUL_IDS = r"Matched \S+ samples by id\. That compares"
UNMATCHED_IDS = r"Matched \S+ samples by id; dropped"
FEATURES_IN_ROWS = "so its rows were taken as features"

# About reading.
TEMPORARY_COPY = "goes through a temporary column-chunked copy"
ABSENT_CHUNKS = r"lacks \S+ chunks? \(first"
CANNOT_LIST = "Cannot list .*, so an absent chunk would pass"
NOT_UTF8 = "is not UTF-8, so it was read as cp1252"
WRONG_GCT_SIZE = r"declares \S+ features and \S+ samples, but has"


def allows(*patterns):
    """Return a mark that lets a test draw each `ScreeningWarning` in which a pattern is found."""
    assert patterns and not any(":" in pattern for pattern in patterns)  # A colon ends the field.
    filters = (f"ignore:.*({pattern}):fkf_dask.ScreeningWarning" for pattern in patterns)
    return pytest.mark.filterwarnings(*filters)
