"""The one table of option combinations that are refused, each with its reason.

A combination is here only if it has no meaning, or is not built. Any other is allowed.
docs/reference/combinations.md prints this table, and a test keeps the two alike.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fkf_dask.base.errors import InputError
from fkf_dask.base.option_types import Values


class Condition(NamedTuple):
    """Something that is true of a run: an option is given, or has a certain value.

    `holds` gets every option by name, with None for one that the caller does not have. It also
    gets `function`, the name of the function that was called, and any facts about the data.
    """

    name: str
    holds: Callable[[Mapping[str, Any]], object]
    #: How an error names it, if not by `name`. Options in braces are filled in.
    in_errors: str = ""

    def describe(self, options: Mapping[str, Any]) -> str:
        """Return the words for this condition in an error about these options."""
        return (self.in_errors or self.name).format_map(options)


class Refusal(NamedTuple):
    """A row of the table: none of `options` may be combined with any of `beside`."""

    options: tuple[Condition, ...]
    beside: tuple[Condition, ...]
    reason: str
    remedy: str = "Drop one."
    verb: str = "does not work with"


def _given(name: str) -> Condition:
    """Return the condition that an option which is off by default has been turned on."""
    return Condition(name, lambda options: options[name])


def _equals(name: str, value: str) -> Condition:
    """Return the condition that an option has this value."""
    return Condition(f"{name}={value!r}", lambda options: options[name] == value)


def _called(function: str) -> Condition:
    """Return the condition that this public function, or its command, was called."""
    return Condition(function, lambda options: options["function"] == function)


def _method_is_not(*methods: str) -> Condition:
    """Return the condition that the method is none of these."""
    return Condition(
        f"a method other than {' or '.join(map(repr, methods))}",
        lambda options: options["method"] not in (None, *methods),
        "method {method!r}",
    )


_COVARIATES = (_given("adjust_for"), _given("covariate_file"))
_PVALUES = (_given("fdr"), _given("pvalues"))
_ROUNDS = Condition("rounds", lambda options: (options["rounds"] or 1) > 1)
_ONE_SIDE = Condition(
    "direction='up' or 'down'",
    lambda options: options["direction"] in ("up", "down"),
    "direction={direction!r}",
)
_EVENT = _given("event")
_WEIGHTS = _given("sample_weight")
_JOINT = _equals("select", "joint")
_OMIT = _equals("missing", "omit")
_LABELS_BY_RESPONSE = _equals("label_order", "response")
_NOT_THE_FILTER = _method_is_not("fkf")
_RIVAL = _method_is_not("fkf", "smooth")
_GROUPS = _called("screen_groups")
_USE_THE_FILTER = "Drop it, or use method 'fkf'."

#: The first row that applies gives the error.
REFUSALS = (
    Refusal(
        (Condition("reference", lambda options: options["reference"] is not None), _ONE_SIDE),
        (_called("screen"), _called("screen_many"), _called("fused_kolmogorov")),
        "It belongs to the command screen-groups, and to the function screen_groups.",
        "Drop it.",
        "does not apply to",
    ),
    Refusal(
        (
            _given("slices"),
            _given("cuts"),
            _equals("response_type", "continuous"),
            _equals("response_type", "count"),
            _given("per_scheme"),
        ),
        (_GROUPS,),
        "The response is taken as classes, and a group has one scheme of two slices.",
        "Drop it.",
        "does not apply to",
    ),
    Refusal(
        (_equals("method", "qa"),),
        (_GROUPS, _equals("response_type", "categorical")),
        "Classes have no quantiles.",
        "Use method 'fkf', 'smooth', 'sis' or 'dcs'.",
    ),
    Refusal(
        (_given("top_only"),),
        (*_PVALUES, _given("all"), _called("fused_kolmogorov")),
        "That needs every score, which top_only drops.",
    ),
    Refusal(
        (_ROUNDS, _JOINT, _given("include")),
        (_called("fused_kolmogorov"),),
        "It returns the first pass's scores, and selects nothing.",
        "Use FusedKolmogorovFilter.",
    ),
    Refusal(
        (Condition("values in adjust_for", lambda o: isinstance(o["adjust_for"], Values)),),
        (_given("covariate_file"),),
        "Both give the covariates.",
        "Give one.",
        "do not work with",
    ),
    Refusal(
        (_given("response_id_column"), _given("response_header")),
        (Condition("no response_file", lambda options: not options["response_file"]),),
        "It describes the response_file.",
        "Drop it.",
        "has no effect with",
    ),
    Refusal((_given("cuts"),), (_given("slices"),), "Both define the schemes.", "Give one."),
    Refusal(
        (_given("slices"), _given("cuts")),
        (_equals("response_type", "categorical"),),
        "A categorical response has one slice for each class.",
    ),
    Refusal(
        (_given("d"),),
        (_given("fdr"),),
        "Both say how many features to keep.",
        "Give d or fdr, not both. For p-values beside d, use pvalues.",
    ),
    Refusal(
        (_given("permutations"),),
        (Condition("neither fdr nor pvalues", lambda o: not (o["fdr"] or o["pvalues"])),),
        "It only says how p-values are found.",
        "Add one of them.",
        "has no effect with",
    ),
    Refusal(
        (_given("permutations"),),
        (_ONE_SIDE,),
        "Only two-sided permutations are built.",
        "Drop permutations, and the p-values are exact.",
    ),
    Refusal(
        (_ROUNDS,),
        _PVALUES,
        "P-values do not hold with rounds, since later rounds depend on what earlier ones chose.",
    ),
    Refusal(
        (_JOINT,),
        (_given("fdr"),),
        "The false discovery rate holds only for a selection by p-value.",
        "Give d in place of fdr. For p-values beside it, use pvalues.",
    ),
    Refusal((_JOINT,), (_ROUNDS,), "Each is a way to choose columns beside the best ones."),
    Refusal(
        (_ROUNDS, *_COVARIATES),
        (_given("cuts"),),
        "It slices the response's residual, which is not on the scale of the cuts.",
    ),
    Refusal(
        (_ROUNDS, *_COVARIATES),
        (_OMIT,),
        "Each column would need a fit on its own rows, which is not built.",
    ),
    Refusal(
        (_ROUNDS, *_COVARIATES),
        (_LABELS_BY_RESPONSE,),
        "Ordering labels by an adjusted response is not built.",
    ),
    Refusal(
        (Condition("event_value", lambda options: options["event_value"] is not None),),
        (Condition("no event", lambda options: not options["event"]),),
        "It says how the event is coded.",
        "Name the event's column, or drop it.",
        "has no effect with",
    ),
    Refusal(
        (_EVENT,),
        (
            _GROUPS,
            _called("screen_many"),
            _equals("response_type", "categorical"),
            _equals("response_type", "count"),
        ),
        "An event belongs to one response, which is a time.",
    ),
    Refusal(
        (_EVENT,),
        (*_COVARIATES, _ROUNDS),
        "A censored row is placed by one curve for all rows, which would be wrong given others.",
    ),
    Refusal(
        (_WEIGHTS,),
        _PVALUES,
        "Weighted rows are neither repeated rows nor exchangeable, so no null here holds for them.",
        "Select by d, or drop the weights.",
    ),
    Refusal(
        (_WEIGHTS,),
        (*_COVARIATES, _ROUNDS, _JOINT, _OMIT),
        "It needs a weighted fit, or weights for each column's own rows. Neither is built.",
    ),
    Refusal(
        (
            Condition(
                "event with the filter", lambda o: o["event"] and o["method"] == "fkf", "event"
            ),
        ),
        (_OMIT,),
        "Each column would need a curve of its own rows, which is not built.",
        "Use missing='lowest', or method 'smooth'.",
    ),
    Refusal(
        (_EVENT, _WEIGHTS),
        (_LABELS_BY_RESPONSE,),
        "Ordering labels by a censored or weighted response is not built.",
    ),
    Refusal((_ROUNDS,), (_NOT_THE_FILTER,), "Rounds are built for the filter alone."),
    Refusal(
        (_given("slices"), _given("cuts"), _given("per_scheme"), _ONE_SIDE),
        (_NOT_THE_FILTER,),
        "Only the filter compares slices.",
        _USE_THE_FILTER,
    ),
    Refusal(
        (
            *_COVARIATES,
            _EVENT,
            _WEIGHTS,
            _equals("kernel", "numba"),
            _OMIT,
            *_PVALUES,
            Condition(  # Groups always give their directions, whatever ranks them.
                "directions, but for groups",
                lambda options: options["directions"] and not _GROUPS.holds(options),
                "directions",
            ),
        ),
        (_RIVAL,),
        "It is not built for the rival methods.",
        "Drop it, or use method 'fkf' or 'smooth'.",
    ),
    Refusal(
        (_given("permutations"),),
        (_equals("method", "smooth"),),
        "Its p-values need no random draws.",
        "Drop permutations.",
    ),
    Refusal(
        (_given("quantile"),), (_method_is_not("qa"),), "quantile belongs to 'qa'.", "Drop it."
    ),
    Refusal(
        (Condition("spline_degree", lambda options: options["spline_degree"] not in (None, 3)),),
        (_method_is_not("nis", "qa"),),
        "spline_degree belongs to 'nis' and 'qa'.",
        "Drop it.",
    ),
    Refusal(
        (
            Condition(
                "missing='omit' with the filter, if a feature has missing values",
                lambda o: _OMIT.holds(o) and o["has_missing_values"] and o["method"] != "smooth",
                "missing='omit'",
            ),
        ),
        _PVALUES,
        "P-values need every column to have the same slice sizes.",
        "Use missing='lowest' or method 'smooth', or drop fdr and pvalues.",
    ),
    Refusal(
        (
            Condition(
                "label_order='response', if a text feature has three labels or more",
                lambda options: _LABELS_BY_RESPONSE.holds(options) and options["has_many_labels"],
                "label_order='response'",
            ),
        ),
        _PVALUES,
        "The p-values do not hold for labels that the response has put in order.",
    ),
    Refusal(
        tuple(map(_given, ("workers", "scheduler", "scheduler_file"))),
        tuple(map(_given, ("scheduler", "scheduler_file", "cluster"))),
        "They each name a cluster.",
        "Give one of them.",
    ),
)


def refusal_of(options: Mapping[str, Any]) -> str | None:
    """Return the error message for the first refused combination among these options, if any."""
    known: dict[str, Any] = defaultdict(lambda: None, options)
    for row in REFUSALS:
        for first in (condition for condition in row.options if condition.holds(known)):
            for second in row.beside:
                if second.name != first.name and second.holds(known):
                    pair = f"{first.describe(known)} {row.verb} {second.describe(known)}"
                    return f"{pair}. {row.reason} {row.remedy}"
    return None


def check_combinations(options: Mapping[str, Any]) -> None:
    """Raise an `InputError` if the table refuses any combination among these options."""
    if message := refusal_of(options):
        raise InputError(message)
