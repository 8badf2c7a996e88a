"""Many responses, from one pass over the data. Each goes through the steps of `screen_paired`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import Messages, deferred_messages, note, recorded, warn
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Reading
from fkf_dask.data.names import load_names
from fkf_dask.execution.engine import gather_scores
from fkf_dask.execution.outcomes import EveryOutcome, TopOfEach
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.inputs.columns import Responses, open_responses
from fkf_dask.inputs.covariates import with_covariates
from fkf_dask.inputs.loading import Paired
from fkf_dask.result.multiple import ScreeningResults
from fkf_dask.scorers.multi_response import ManyScorer
from fkf_dask.screening import diagnostics, target_encoding
from fkf_dask.screening.pipeline import Prepared, as_scored, collector_for, prepare
from fkf_dask.screening.result_builder import Record, recording
from fkf_dask.significance.draws import Draws


def screen_many(
    X: Any, Y: Any = None, d: int | None = None, *, client: Any = None, **options: Any
) -> ScreeningResults:
    """Screen `X` against each of several responses, and read it once.

    Each result is that of `screen` with the other responses excluded.

    Parameters
    ----------
    Y : data frame, array of shape (n, responses), or a list of columns' names
        With `response_file`, the names of its columns; by default all that are no ids.
    X, d, client, **options
        As for `screen`. They hold for every response.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> screen_many(X, X[:, [7, 9]] ** 2, d=1)["y1"].selected
    array([9])
    """
    settings = Settings.of(d=d, **options)
    settings.check_for_many()
    with recorded(), reading_for(settings, client) as reading:
        return many_of_paired(open_many(X, Y, reading), settings, client, reading)


def open_many(source: Any, Y: Any, reading: Reading) -> Responses:
    """With any covariates."""
    found = open_responses(source, Y, reading)
    pairs = with_covariates(list(found.pairs.values()), reading)
    return replace(found, pairs=dict(zip(found.pairs, pairs, strict=True)))


def many_of_paired(
    responses: Responses, settings: Settings, client: Any, reading: Reading
) -> ScreeningResults:
    dataset = next(iter(responses.pairs.values())).dataset
    if dataset.feature_names is not None and not settings.select.top_only:  # Once for all.
        dataset = replace(dataset, feature_names=load_names(dataset.feature_names))
    pairs = [replace(paired, dataset=dataset) for paired in responses.pairs.values()]
    matrix, (n, p), names = dataset.matrix, dataset.matrix.shape, dataset.feature_names
    with recording(pairs[0], settings) as whole, recorded() as shared:
        said = [Messages(list(shared.warnings), list(shared.notes)) for _ in pairs]
        records = [
            Record(paired, responses.as_alone(paired, settings), own)
            for paired, own in zip(pairs, said, strict=True)
        ]
        voices = _Voices(list(responses.pairs), said)
        prepared = _prepared(pairs, settings, voices)
        scorer = ManyScorer([own.scorer for own in prepared], n)

        d = np.minimum([own.d for own in prepared], p)
        every = (
            TopOfEach(scorer, p, names, d, target_encoding.reordered_features(dataset, settings))
            if settings.select.top_only
            else EveryOutcome(scorer, p, names, copies=3)
        )
        runtime = Runtime.of(client, settings.run, in_memory=matrix.is_in_memory)
        work = gather_scores(
            as_scored(matrix, scorer), every, runtime, reading.scratch, reading.inputs
        )

        results, draws = {}, dict[Any, Draws]()
        for at in sorted(range(len(pairs)), key=lambda at: prepared[at].slicing.sizes):
            slicing, own, tests, wanted = prepared[at]
            if slicing.sizes not in draws:
                draws = {slicing.sizes: Draws(slicing.layout, settings, runtime)}
            with voices.of(at):
                found = every.outcome(at, collector_for(dataset, own, wanted, settings))
                target_encoding.apply(dataset, slicing, own, found, settings)
                significance = tests.run(found, runtime, draws[slicing.sizes])
                kept = significance.discoveries or found.best(wanted)
                diagnostics.about_ranking(pairs[at], slicing, found, kept, settings)
            records[at].note_run(scorer, runtime, work)
            results[at] = records[at].result(slicing, found, kept, significance)
        voices.speak()

        whole.note_run(scorer, runtime, work)
        methods = sorted({own.run["pvalue_method"] or "" for own in results.values()})
        most = max(own.run["permutations"] for own in results.values())
        details = whole.details(", ".join(methods) or None, most)
        details["run"]["response"] = list(responses.pairs)
    reading.inputs.check()
    return ScreeningResults(
        tuple(responses.pairs), [results[at] for at in sorted(results)], **details
    )


class _Voices:
    """What is said of each response. The user hears a message once, with all whom it concerns."""

    def __init__(self, keys: list[Any], said: list[Messages]) -> None:
        self.keys, self._said = keys, said
        self._unspoken: dict[tuple[Any, str], list[Any]] = {}

    @contextmanager
    def of(self, at: int) -> Iterator[None]:
        with deferred_messages() as new:
            yield
        self._said[at].warnings += new.warnings
        self._said[at].notes += new.notes
        for say, messages in ((note, new.notes), (warn, new.warnings)):
            for message in messages:
                self._unspoken.setdefault((say, message), []).append(self.keys[at])

    def speak(self) -> None:
        for (say, message), keys in self._unspoken.items():
            say(message if len(keys) == len(self.keys) else f"For {listed(keys)}: {message}")
        self._unspoken = {}


def _prepared(pairs: list[Paired], settings: Settings, voices: _Voices) -> list[Prepared]:
    """Or an error that names every response that cannot be screened."""
    prepared, refused = [], {}
    for at, paired in enumerate(pairs):
        try:
            with voices.of(at):
                prepared.append(prepare(paired, settings, peers=len(pairs)))
        except InputError as error:
            refused[voices.keys[at]] = error
    if refused:
        key, reason = next(iter(refused.items()))
        which = f" As for {key!r}:" if len(refused) > 1 else ""
        others = " Or name only the other responses." * bool(prepared)
        raise InputError(f"Cannot screen against {listed(refused, 50)}.{which} {reason}{others}")
    voices.speak()
    return prepared
