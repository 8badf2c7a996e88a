"""Every pair of options either works in all three functions, or is in the table of refusals."""

import inspect
import re
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import GROUPS, GroupOptions, specs
from fkf_dask.base.refusals import REFUSALS
from fkf_dask.cli.job import Job
from tests.support import ROOT, long_except
from tests.warned import allows

FUNCTIONS = [fkf.screen, fkf.screen_groups, fkf.screen_many]
RNG = np.random.default_rng(0)
Y = np.arange(200) % 2
X = pd.DataFrame(RNG.normal(size=(200, 6))).add_prefix("g")
X["g2"] += 2 * Y
OPTIONS = {
    "d": {"d": 4},
    "joint": {"select": "joint"},
    "include": {"include": "g2"},
    "top_only": {"top_only": True},
    "fdr": {"fdr": 0.2},
    "pvalues": {"pvalues": True},
    "permutations": {"permutations": 999},
    "rounds": {"rounds": 2},
    "values": {"adjust_for": RNG.normal(size=200)},
    "file": {"covariate_file": "covariates.csv"},
    "weights": {"sample_weight": 1 + np.arange(200) % 3},
    "event": {"event": np.arange(200) % 5 > 0},
    "event_value": {"event_value": True},
    "slices": {"slices": [2]},
    "cuts": {"cuts": [0.5]},
    "categorical": {"response_type": "categorical"},
    "continuous": {"response_type": "continuous"},
    "count": {"response_type": "count"},
    "min_slice_size": {"min_slice_size": 3},
    "sis": {"method": "sis"},
    "qa": {"method": "qa"},
    "quantile": {"quantile": 0.4},
    "degree": {"spline_degree": 1},
    "omit": {"missing": "omit"},
    "raise": {"missing": "raise"},
    "labels": {"label_order": "response"},
    "numba": {"kernel": "numba"},
    "per_scheme": {"per_scheme": True},
    "directions": {"directions": True},
    "keep_top": {"keep_top": 1},
    "reference": {"reference": 0},
    "up": {"direction": "up"},
}
#: What must be refused, written out apart from the table: any on the left with any on the right.
CONFLICTS = [
    ("d", "fdr"),
    ("joint", "fdr rounds"),
    ("top_only rounds", "fdr pvalues"),
    ("values", "file"),
    ("weights", "fdr pvalues joint"),
    ("event", "categorical count"),
    ("weights event", "values file rounds omit labels sis qa"),
    ("slices", "cuts"),
    ("slices cuts qa", "categorical"),
    ("rounds values file", "cuts omit labels sis qa"),
    ("slices cuts per_scheme omit numba fdr pvalues up", "sis qa"),
]
NEEDS = {
    "event_value": {"event"},
    "permutations": {"fdr", "pvalues"},
    "quantile": {"qa"},
    "degree": {"qa"},
}
NOT_FOR_GROUPS = {"slices", "cuts", "continuous", "count", "per_scheme", "qa"}


def must_be_refused(function, names):
    if any(name in NEEDS and not names & NEEDS[name] for name in names):
        return True
    if "event" in names and function is not fkf.screen:
        return True
    if function is fkf.screen_groups:
        if names & NOT_FOR_GROUPS:
            return True
    elif "directions" in names and names & {"sis", "qa"}:
        return True
    return any(
        names & set(left.split()) and names & set(right.split()) for left, right in CONFLICTS
    )


def call(function, data=X, **options):
    """Return the result for the class 1, or for the one response. Method qa needs numbers."""
    y = 300 * Y + np.arange(200) if options.get("method") == "qa" else Y
    if function is fkf.screen_many:
        return function(data, y[:, None], **options)["y0"]
    result = function(data, y, **options)
    return result[1] if function is fkf.screen_groups else result


@allows("taken as categorical, so slices has no effect")
@pytest.mark.parametrize("function", long_except(FUNCTIONS, fkf.screen_groups))
def test_every_pair_of_options(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": RNG.normal(size=200)}).to_csv("covariates.csv", index=False)
    known = inspect.signature(function).parameters
    names = [name for name, options in OPTIONS.items() if options.keys() <= known.keys()]
    reasons = "|".join(re.escape(row.reason) for row in REFUSALS)
    for first, second in combinations(names, 2):
        if OPTIONS[first].keys() == OPTIONS[second].keys():
            continue
        options = OPTIONS[first] | OPTIONS[second]
        if must_be_refused(function, {first, second}):
            with pytest.raises(fkf.InputError, match=reasons):
                call(function, **options)
        else:
            assert call(function, **options).selected_names[0] == "g2", (first, second)


@pytest.mark.parametrize(("function", "asked"), list(product(FUNCTIONS, ["fdr", "pvalues"])))
def test_beside_pvalues_an_option_is_refused_only_where_it_would_act(function, asked):
    expected = call(function, pvalues=True).pvalues
    two_labels = X.assign(sex=np.where(X["g0"] > 0, "f", "m"))
    for data, options in ((X, {"missing": "omit"}), (two_labels, {"label_order": "response"})):
        result = call(function, data, **options, **OPTIONS[asked])
        np.testing.assert_array_equal(result.pvalues[:6], expected)
        assert (result.pvalues > 0).all()
    with pytest.raises(fkf.InputError, match=f"'g4'.*missing='omit' does not work with {asked}"):
        call(function, X.assign(g4=X["g4"].shift()), missing="omit", **OPTIONS[asked])
    with pytest.raises(fkf.InputError, match="p-values do not hold for labels"):
        towns = X.assign(town=list("abcd") * 50)
        call(function, towns, label_order="response", **OPTIONS[asked])


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("screen", {"all": True, "top_only": True}, "top_only does not work with all"),
        ("screen", {"workers": 2, "scheduler": "a"}, "workers does not work with scheduler"),
        ("screen-many", {"reference": "a"}, "reference does not apply to screen_many"),
        ("screen-groups", {"fdr": 0.1, "permutations": 9, "direction": "up"}, "two-sided"),
        ("screen", {"response_header": "no"}, "describes the response_file"),
    ],
)
def test_the_commands_use_the_same_table(command, options, words):
    with pytest.raises(fkf.InputError, match=words):
        Job.of("data.csv", "y", command, **options)


def test_the_manual_prints_the_table():
    def cell(conditions):
        return "; ".join(condition.name for condition in conditions)

    rows = "".join(f"| {cell(r.options)} | {cell(r.beside)} | {r.reason} |\n" for r in REFUSALS)
    table = f"| Any of | With any of | Why |\n| --- | --- | --- |\n{rows}"
    assert (ROOT / "docs/reference/combinations.md").read_text().endswith(table), table


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_shows_every_option_with_its_default(function):
    options = specs(*GROUPS, *([GroupOptions] if function is fkf.screen_groups else []))
    parameters = inspect.signature(function).parameters
    data = list(parameters)[:2]
    defaults = {name: parameters[name].default for name in parameters if name not in data}
    assert defaults.pop("client") is None
    assert defaults.pop("adjust_for") is None and options.pop("adjust_for").default == ()
    assert defaults == {name: spec.default for name, spec in options.items()}
    headings = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", inspect.getdoc(function), re.MULTILINE)
    assert set(parameters) <= set(", ".join(headings).split(", "))
    with pytest.raises(fkf.InputError, match=r"Unknown option 'memroy'. Did you mean 'memory'"):
        function(X, Y, memroy=1)
