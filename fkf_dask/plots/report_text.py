"""The report's sentences: what a result shows, and how its run was set up."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fkf_dask.base.errors import counted, listed, size_text
from fkf_dask.base.options import METHODS, ReadOptions, SliceOptions, specs
from fkf_dask.kernels.rank_codes import NEAR_COPY
from fkf_dask.result.multiple import Either
from fkf_dask.result.single import ScreeningResult, table_at

_MISSING = {
    "lowest": "A missing value counts as lower than all others.",
    "omit": "A missing value is left out of its feature's score.",
    "raise": "Missing values were not allowed.",
}
_PVALUES = {
    "permutations": "P-values come from {draws}, with seed {seed}.",
    "importance sampling": (
        "P-values come from {draws}, and from importance sampling for rare scores and for tied "
        "columns, with seed {seed}."
    ),
    "asymptotic": "P-values come from the limit law of the gaps, at a few values of each feature.",
    "saddlepoint": "P-values come from the statistic's limit law, corrected where values are rare.",
    "exact": "P-values are exact, ties included.",
    "near-exact": "P-values are exact or, for columns of many values, closely approximated.",
}
_KERNELS = {"numpy": "NumPy", "numba": "numba"}


def describe_run(result: Either) -> list[str]:
    """Return a paragraph each on a run's data, its scores and its machine, as far as recorded."""
    paragraphs = (" ".join(part(result)) for part in (_about_data, _about_scores, _about_machine))
    return [paragraph for paragraph in paragraphs if paragraph]


def about_chance(result: ScreeningResult, chance: float) -> str:
    """Return a sentence on the best score that chance would give, and on how many beat it."""
    features = counted(result.n_features, "independent feature")
    words = (
        f"Among {features} without ties, chance alone would give a best score of about "
        f"{chance:.2g}."
    )
    if not len(result.selected):
        return words
    n_above = np.count_nonzero(table_at(result, result.selected)["score"] > chance)
    return f"{words} Selected features that score higher: {n_above:,} of {len(result.selected):,}."


def about_empty_selection(result: ScreeningResult) -> str:
    """Return why a result selected nothing, how near its best feature came, and what may help."""
    if result.qvalues is None or result.pvalues is None:
        return "No feature was selected."
    nearest = table_at(result, np.lexsort((-result.scores, result.pvalues))[:1]).iloc[0]
    other = " Method 'smooth' often finds more." if result.options["method"] == "fkf" else ""
    return (
        f"No feature has a q-value of {result.options['fdr']:g} or less, so none was selected. The "
        f"nearest is {nearest['name']!r}, with a p-value of {nearest['pvalue']:.2g} and a q-value "
        f"of {nearest['qvalue']:.2g}. That does not show that no feature matters: the rows may be "
        f"too few to tell.{other} To list the best features in any case, give d in place of fdr."
    )


def about_near_copies(result: ScreeningResult) -> str | None:
    """Return advice if the run found its selection to be mostly near-copies; else None."""
    if "near_copies" not in result.run:
        return None
    return (
        f"This selection is mostly near-copies: {result.run['near_copies']} of its first "
        f"{result.run['near_copies_among']} features have a rank correlation of {NEAR_COPY} or "
        "more, of either sign, with an earlier one. If you mean to fit a model, use "
        "select='joint' (--select joint), which chooses features that predict well together."
    )


def _about_data(result: Either) -> Iterator[str]:
    one = result if isinstance(result, ScreeningResult) else next(iter(result.values()))
    options = result.options
    run = result.run
    used = one.slicing.used
    rows = counted(len(used), "row")
    where = f" in {run['data']}" if "data" in run else ""
    kept = f", of which {used.sum():,} were used" if one is result and not used.all() else ""
    yield f"The data{where} has {counted(one.n_features, 'feature')} and {rows}{kept}."
    if (name := run.get("response", "response")) != "response" or options.get("response_file"):
        file = f", from {options['response_file']}" if options.get("response_file") else ""
        named = (
            f"responses are {listed(name, 20)}"
            if isinstance(name, list)
            else f"response is {name!r}"
        )
        yield f"The {named}{file}."
    if "pairing" in run:
        yield run["pairing"]
    if "sample_weight" in run:
        yield f"Each row counts as often as {run['sample_weight']!r} says."
    if options.get("features_in_rows"):
        yield "Features were read from its rows."
    if excluded := options.get("exclude"):
        yield f"Left out on request: {listed(excluded, 20)}."
    described = ("response_file", "match", "features_in_rows", "exclude")
    others = [
        f"{name.replace('_', ' ')} {_quoted(options[name])}"
        for name, spec in specs(ReadOptions).items()
        if name not in described and options.get(name) not in (None, [], spec.default)
    ]
    if others:
        yield f"It was read with {'; '.join(others)}."


def _quoted(value: Any) -> str:
    return listed(value if isinstance(value, list) else [value])


def _about_slicing(result: ScreeningResult) -> Iterator[str]:
    options = result.options
    kind = result.slicing.response_type
    chosen = "was taken as" if options["response_type"] == "auto" else "was declared"
    cut = ", and cut at the points given" if options["cuts"] else ""
    if kind == "survival":
        yield f"The response was taken as a time, with its events in {result.run['event']!r}{cut}."
    else:
        yield f"The response {chosen} {'a count' if kind == 'count' else kind}{cut}."
    if (least := options["min_slice_size"]) != SliceOptions().min_slice_size:
        fate = "left out" if kind == "categorical" else "joined to a neighbour"
        yield f"Any slice of fewer than {counted(least, 'row')} was {fate}."


def _about_scores(result: Either) -> Iterator[str]:
    if not (options := result.options):
        return
    method = options["method"]
    details = f", at quantile {options['quantile']:g}" if options.get("quantile") else ""
    if method in ("nis", "qa"):
        details += f", on splines of degree {options.get('spline_degree', 3)}"
    is_groups = "direction" in options
    if is_groups and method == "fkf":
        sides = "two" if options["direction"] == "both" else "one"
        yield f"Features were scored by the {sides}-sided Kolmogorov-Smirnov statistic."
    else:
        yield f"Features were scored by {METHODS.get(method, f'method {method!r}')}{details}."
    if isinstance(result, ScreeningResult) and not is_groups:
        yield from _about_slicing(result)
    if covariates := result.run.get("adjusted_for"):
        file = f", from {options['covariate_file']}" if options["covariate_file"] else ""
        yield f"Scores were adjusted for {listed(covariates, 20)}{file}."
    if (rounds := result.run.get("rounds", 1)) > 1:
        yield (
            f"There were {rounds} rounds, and each later one adjusted for the best features so "
            "far. Scores and plots are the first round's, but for the column round_score."
        )
    if method in ("fkf", "smooth"):
        yield _MISSING[options["missing"]]
    if options.get("label_order") == "response":
        yield f"Labels were ordered by the response of other rows, with seed {options['seed']}."
    if options["fdr"] is not None:
        yield f"Features with a q-value of {options['fdr']:g} or less were kept."
    elif options["d"] is not None:
        yield f"The best {options['d']:,} were asked for."
    else:
        yield "The number kept is the default: n / ln n, rounded up, for the n rows used."
    if included := options.get("include"):
        yield f"Selected on request, whatever the scores: {listed(included, 20)}."
    if options.get("select") == "joint":
        yield (
            "The selection is joint: up to half was kept for its score, and the rest was chosen "
            "from the next best for what it adds."
        )
    draws = counted(result.run.get("permutations", 0), "permutation")
    if options["fdr"] is not None or options["pvalues"]:
        for way in result.run.get("pvalue_method", "permutations").split(", "):
            yield _PVALUES[way].format(draws=draws, seed=options["seed"])


def _about_machine(result: Either) -> Iterator[str]:
    if run := result.run:
        threads = counted(run["threads"], "thread")
        where = f"{counted(run['workers'], 'worker')} of {threads}" if run["workers"] else threads
        yield (
            f"The run took {run['seconds']:.3g} s on {where}, with the {_KERNELS[run['kernel']]} "
            f"kernel and a memory budget of {size_text(run['memory'])} a process."
        )
        if reused := run["blocks_reused"]:
            total = counted(reused + run["blocks_scored"], "block")
            yield f"{reused:,} of its {total} came from a checkpoint."
    if result.versions:
        yield f"Software: {', '.join(map(' '.join, result.versions.items()))}."
