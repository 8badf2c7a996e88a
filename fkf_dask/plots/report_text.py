"""How a run was set up, in sentences, from what its result recorded."""

from collections.abc import Iterator
from typing import Any

from fkf_dask.base.errors import counted, listed, size_text
from fkf_dask.base.options import ReadOptions, SliceOptions, specs
from fkf_dask.result.multiple import Either
from fkf_dask.result.single import ScreeningResult

_METHODS = {
    "fkf": "the fused Kolmogorov filter",
    "sis": "sure independence screening",
    "rcs": "rank correlation screening",
    "dcs": "distance correlation screening",
    "nis": "nonparametric independence screening",
    "qa": "quantile-adaptive screening",
    "els": "empirical likelihood screening",
}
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
    "asymptotic": "P-values come from the limit of the permutation null, and allow for no ties.",
    "exact": "P-values are exact, ties included.",
    "near-exact": "P-values are exact or, for columns of many values, closely approximated.",
}
_KERNELS = {"numpy": "NumPy", "numba": "numba"}


def set_up(result: Either) -> list[str]:
    """A paragraph each on the data, the scores and the machine, where the result says."""
    paragraphs = (" ".join(part(result)) for part in (_data, _scores, _machine))
    return [paragraph for paragraph in paragraphs if paragraph]


def _data(result: Either) -> Iterator[str]:
    one = result if isinstance(result, ScreeningResult) else next(iter(result.values()))
    options, run, used = result.options, result.run, one.slicing.used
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
    if options.get("features_in_rows"):
        yield "Features were read from its rows."
    if excluded := options.get("exclude"):
        yield f"Left out on request: {listed(excluded, 20)}."
    told = ("response_file", "match", "features_in_rows", "exclude")
    others = [
        f"{name.replace('_', ' ')} {_value(options[name])}"
        for name, spec in specs(ReadOptions).items()
        if name not in told and options.get(name) not in (None, [], spec.default)
    ]
    if others:
        yield f"It was read with {'; '.join(others)}."


def _value(value: Any) -> str:
    return listed(value if isinstance(value, list) else [value])


def _slicing(result: ScreeningResult) -> Iterator[str]:
    options, kind = result.options, result.slicing.response_type
    chosen = "was taken as" if options["response_type"] == "auto" else "was declared"
    cut = ", and cut at the points given" if options["cuts"] else ""
    yield f"The response {chosen} {'a count' if kind == 'count' else kind}{cut}."
    if (least := options["min_slice_size"]) != SliceOptions().min_slice_size:
        fate = "left out" if kind == "categorical" else "joined to a neighbour"
        yield f"Any slice of fewer than {counted(least, 'row')} was {fate}."


def _scores(result: Either) -> Iterator[str]:
    if not (options := result.options):
        return
    method, quantile = options["method"], options.get("quantile")
    at = f", at quantile {quantile:g}" if quantile else ""
    if method in ("nis", "qa"):
        at += f", on splines of degree {options.get('spline_degree', 3)}"
    if "direction" in options:
        sides = "two" if options["direction"] == "both" else "one"
        yield f"Features were scored by the {sides}-sided Kolmogorov-Smirnov statistic."
    else:
        yield f"Features were scored by {_METHODS[method]}{at}."
        yield from _slicing(result) if isinstance(result, ScreeningResult) else ()
    if covariates := result.run.get("adjusted_for"):
        file = f", from {options['covariate_file']}" if options["covariate_file"] else ""
        yield f"Scores were adjusted for {listed(covariates, 20)}{file}."
    if (rounds := result.run.get("rounds", 1)) > 1:
        yield (
            f"There were {rounds} rounds, and each later one adjusted for the best features so "
            "far. Scores and plots are the first round's, but for the column round_score."
        )
    if method == "fkf":
        yield _MISSING[options["missing"]]
    if options.get("label_order") == "response":
        yield f"Labels were ordered by the response of other rows, with seed {options['seed']}."
    if options["fdr"] is not None:
        yield f"Features with a q-value of {options['fdr']:g} or less were kept."
    elif options["d"] is not None:
        yield f"The best {options['d']:,} were asked for."
    else:
        yield "The number kept is the default: n / ln n, rounded up, for the n rows used."
    draws = counted(result.run.get("permutations", 0), "permutation")
    if options["fdr"] is not None or options["pvalues"]:
        for way in result.run.get("pvalue_method", "permutations").split(", "):
            yield _PVALUES[way].format(draws=draws, seed=options["seed"])


def _machine(result: Either) -> Iterator[str]:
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
