"""Give the basis more terms than a cubic, where a covariate explains the response.

A null column looks true if the basis misses the same shape in it and in the response. With enough
rows, even a cubic's small error outgrows the noise. So there are three more kinds of term:

- *Hinges* `max(z - t, 0)`, evenly spaced in a covariate's normal scores, follow any smooth shape.
- *Steps* `1[z <= t]` follow jumps. `steps.py` finds them.
- An *index* is a fit of the response on all the covariates. Hinges in it follow covariates that add
  up on another scale than the response's, as they do in a logistic model.

Each term costs a little power, so among many covariates, one that explains nothing gets none.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.steps import Curve, find_steps, knots_of

#: ("hinges", covariate, how many), ("step", covariate, rows at or below it) or
#: ("index", variable, how many hinges all the indexes share). Results store these.
Term = tuple[str, int, int]

_HINGES_BY_FOURTH_ROOT = 1.25  # Of the rows. A smooth curve needs no more.
_MOST_HINGES = 24  # For one covariate.
_MOST_SHARED_HINGES = 36  # For all covariates and indexes.
_MOST_STEPS = 24  # For all covariates.
_ROWS_FOR_A_TERM = 16  # At least, for the hinges and again for the steps.
_CUBIC_TERMS = 4  # They fit a covariate of so many values exactly.
_FEW_COVARIATES = 2  # Numeric ones. Up to here, all get hinges.
_MOST_INDEXES = 3
_MOST_INDEX_HINGES = 12
_INDEX_ITERATIONS = 12
#: A covariate explains a variable if chance gives so good a fit less often than about this.
_LEVEL = 0.01


def choose_terms(
    basis: Basis, variables: np.ndarray, earlier: Sequence[Term] = ()
) -> tuple[Term, ...]:
    """Return the terms that a cubic `basis` needs to fit `variables`, of shape (variables, n).

    The steps among the `earlier` terms stay, and their covariates keep hinges.
    """
    flexible = _flexible_covariates(basis)
    if not flexible:
        return ()
    residuals = basis.residuals(variables)
    centred = np.array([basis.factors.centre(variable) for variable in variables])
    known = {place for kind, place, _ in earlier if kind != "index"}
    explaining = [
        place
        for place in flexible
        if place in known or _explains(basis.scores[place], centred, residuals)
    ]
    n_influences = len(explaining) + _factors_explain(basis, variables)
    indexed = _best_explained(basis, variables, residuals) if n_influences > 1 else []
    wanted = flexible if len(flexible) <= _FEW_COVARIATES else explaining
    curved = [place for place in wanted if len(np.unique(basis.scores[place])) > _CUBIC_TERMS]
    allowed = basis.degrees_of_freedom // _ROWS_FOR_A_TERM
    shared = min(allowed, _MOST_SHARED_HINGES) // max(1, len(curved) + bool(indexed))
    for_one_curve = min(round(_HINGES_BY_FOURTH_ROOT * basis.n**0.25), _MOST_HINGES, allowed)
    for_curves = min(for_one_curve, shared)
    for_jumps = max(for_curves, min(math.isqrt(basis.n), _MOST_HINGES, shared))
    terms: list[Term] = []
    steps_left = min(allowed, _MOST_STEPS) - sum(kind == "step" for kind, _, _ in earlier)
    for place in curved:
        steps = [rows for kind, of, rows in earlier if (kind, of) == ("step", place)]
        new = find_steps(basis.scores[place], residuals, for_curves, steps, steps_left)
        steps_left -= len(new)
        # Where there are clear jumps there may be more, which only close hinges can follow.
        terms.append(("hinges", place, for_jumps if steps or new else for_curves))
        terms += [("step", place, rows) for rows in sorted(steps + new)]
    n_index_hinges = min(for_one_curve, _MOST_INDEX_HINGES)
    return (*terms, *(("index", variable, n_index_hinges) for variable in indexed))


def _flexible_covariates(basis: Basis) -> list[int]:
    """Return the positions of the covariates that may get terms, less any that repeat another."""
    places: list[int] = []
    for place, z in basis.scores.items():
        lengths = (abs(z @ basis.scores[earlier]) for earlier in places)
        is_repeat = any(math.isclose(length, z @ z, rel_tol=1e-12) for length in lengths)
        if basis.covariates[place].flexible and not is_repeat:
            places.append(place)
    return places


def extend(basis: Basis, terms: Sequence[Term], variables: np.ndarray) -> Basis:
    """Return a cubic `basis` with the `terms` that were chosen for these `variables`."""
    additive = [term for term in terms if term[0] != "index"]
    count = sum(number if kind == "hinges" else 1 for kind, _, number in additive)
    if count:
        basis = basis.with_terms(_additive_columns(basis, additive), count)
    if indexes := [term for term in terms if term[0] == "index"]:
        indexed = variables[[variable for _, variable, _ in indexes]]
        n_hinges = indexes[0][2]
        basis = basis.with_terms(_index_columns(basis, indexed, n_hinges), n_hinges + len(indexed))
    return basis


def _additive_columns(basis: Basis, terms: Sequence[Term]) -> Iterator[np.ndarray]:
    for kind, place, number in terms:
        z = basis.scores[place]
        if kind == "step":
            yield z <= np.partition(z, number - 1)[number - 1]
        else:
            yield from (np.maximum(z - knot, 0) for knot in knots_of(z, number))


def _index_columns(basis: Basis, variables: np.ndarray, n_hinges: int) -> Iterator[np.ndarray]:
    """Yield a logistic function of each variable's index, and its share of the hinges."""
    shares = np.arange(1, n_hinges + 1) / (n_hinges + 1)
    for turn, variable in enumerate(variables):
        is_indicator = np.isin(variable, (0, 1)).all()
        index = fit_log_odds(basis, variable) if is_indicator else basis.fitted(variable[None])[0]
        yield _logistic(index)
        for knot in np.quantile(index, shares[turn :: len(variables)]):
            yield np.maximum(index - knot, 0)


def _logistic(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def fit_log_odds(basis: Basis, indicator: np.ndarray) -> np.ndarray:
    """Fit a logistic regression on the basis, and return each row's log odds.

    Conjugate gradients need only least-squares fits. They stop early, and a small ridge keeps the
    odds finite where the covariates separate the classes.
    """
    share = indicator.mean()
    start = math.log(share / (1 - share))
    ridge = 1 / basis.n
    log_odds = np.full(basis.n, start)
    direction = np.zeros(basis.n)
    last_norm = math.inf
    for _ in range(_INDEX_ITERATIONS):
        errors = indicator - _logistic(log_odds) - ridge * (log_odds - start)
        (gradient,) = basis.fitted(errors[None])
        norm = gradient @ gradient
        if norm < 1e-12:
            break
        direction = gradient + norm / last_norm * direction
        last_norm = norm
        for _ in range(2):  # Newton's steps along the direction, of a bounded size.
            chances = _logistic(log_odds)
            slope = (indicator - chances - ridge * (log_odds - start)) @ direction
            step = slope / ((chances * (1 - chances) + ridge) @ direction**2)
            most = 1 / np.sqrt(np.mean(direction**2))
            log_odds += np.clip(step, -most, most) * direction
    return log_odds


def _explains(z: np.ndarray, centred: np.ndarray, residuals: np.ndarray) -> bool:
    """Return whether a cubic in `z` fits one of the `centred` variables, or a step its residual."""
    curve = Curve.cubic(z, residuals)
    fits = (centred[:, curve.order] @ np.transpose(curve.vectors)) ** 2
    threshold = 2 * math.log(len(centred) / _LEVEL)
    is_trend = (fits.max(axis=1) > threshold * centred.var(axis=1)).any()
    return bool(is_trend or curve.significant_step())


def _is_significant(before: np.ndarray, after: np.ndarray, rank: int, n: int) -> np.ndarray:
    """Return whether `rank` terms cut each sum of squares by more than chance would."""
    chi_squared = (before - after) * (n - 1) / before
    return chi_squared > rank + 4 * math.sqrt(2 * rank) + 2


def _factors_explain(basis: Basis, variables: np.ndarray) -> bool:
    """Return whether the levels of any categorical covariate differ in one of the variables."""
    centred = variables - variables.mean(axis=1, keepdims=True)
    totals = (centred**2).sum(axis=1)
    for codes in basis.codes.values():
        sizes = np.bincount(codes)
        between = np.array([(np.bincount(codes, each) ** 2 / sizes).sum() for each in centred])
        if _is_significant(totals, totals - between, len(sizes) - 1, basis.n).any():
            return True
    return False


def _best_explained(basis: Basis, variables: np.ndarray, residuals: np.ndarray) -> list[int]:
    """Return the positions of the few variables that the basis explains best, and beyond chance."""
    before = variables.var(axis=1) * basis.n
    after = (residuals**2).sum(axis=1)
    explained = np.flatnonzero(_is_significant(before, after, basis.rank - 1, basis.n))
    shares_left = (after / before).round(9)
    return explained[np.argsort(shares_left[explained], kind="stable")][:_MOST_INDEXES].tolist()
