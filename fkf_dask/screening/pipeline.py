"""The one pipeline, which every function and command goes through.

With one target and no step that is on request, it is section 2.2 of Mai and Zou (2015).
"""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fkf_dask.base.messages import Messages, recorded
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Reading
from fkf_dask.data.names import load_names
from fkf_dask.execution.heap import release_arrow_memory
from fkf_dask.execution.runtime import reading_for
from fkf_dask.inputs.columns import Responses, open_responses
from fkf_dask.inputs.covariates import with_covariates
from fkf_dask.inputs.events_and_weights import with_events_and_weights
from fkf_dask.inputs.loading import open_paired
from fkf_dask.screening.dependence import DependentRows
from fkf_dask.screening.diagnostics import Diagnostics
from fkf_dask.screening.directions import Directions
from fkf_dask.screening.discoveries import Discoveries
from fkf_dask.screening.included import Included
from fkf_dask.screening.joint import Joint
from fkf_dask.screening.near_copies import NearCopies
from fkf_dask.screening.result_builder import build_result, check_variants
from fkf_dask.screening.rounds import Rounds
from fkf_dask.screening.run import Ranking, Run, Step
from fkf_dask.screening.targets import make_targets

#: What is done with the rankings, in this order. Each step says whether a run wants it.
STEPS: list[type[Step]] = [
    Discoveries,
    DependentRows,
    Diagnostics,
    Joint,
    Included,
    Rounds,
    NearCopies,
    Directions,
]


def screen_inputs(
    inputs: Responses, settings: Settings, client: Any, reading: Reading, will_plot: bool = False
) -> Any:
    """Screen opened data against its responses, and return the result of `settings.function`."""
    started = time.monotonic()
    with recorded() as messages:
        # Slice each response in several ways, once, here on the driver.
        run, steps = prepare(inputs, settings, client, reading, messages, will_plot)

        # Score each block of columns, and gather the scores. A column's score is the sum, over the
        # schemes, of the widest gap between two slices' distribution functions.
        run.score()

        # Keep the d highest.
        rankings: Iterable[Ranking] = (
            Ranking(index, run.scores.best(index, d)) for index, d in enumerate(run.d.tolist())
        )

        for step in steps:
            rankings = step(rankings)
        result = build_result(rankings, run, inputs, messages, started)
    reading.inputs.check()
    return result


def prepare(
    inputs: Responses,
    settings: Settings,
    client: Any,
    reading: Reading,
    messages: Messages,
    will_plot: bool = False,
) -> tuple[Run, list[Step]]:
    """Make a run's targets and its steps, which refuse all that can be refused before scoring."""
    run = Run(make_targets(inputs, settings, messages), client, reading, will_plot)
    steps = [step(run) for step in STEPS if step.is_wanted(settings)]
    run.targets.messages.flush()
    return run, steps


def open_inputs(
    source: Any, response: Any, settings: Settings, reading: Reading, by_row_numbers: bool = True
) -> Responses:
    """Open the data, and pair its rows with each response, and any covariates, event and weights.

    Without `by_row_numbers`, an index that only numbers the rows never reorders a response.
    """
    if settings.function == "screen_many":
        inputs = open_responses(source, response, reading)
    else:
        paired = open_paired(source, response, reading, by_row_numbers)
        inputs = Responses({paired.response.name: paired}, [])
    pairs = with_covariates(list(inputs.pairs.values()), reading)
    pairs = with_events_and_weights(pairs, reading, by_row_numbers)
    release_arrow_memory()  # A table of responses may have left as much again as it holds.
    dataset = pairs[0].dataset
    check_variants(dataset, settings)
    if dataset.feature_names is not None and not settings.select.top_only:  # Once, for all results.
        dataset = replace(dataset, feature_names=load_names(dataset.feature_names))
    pairs = [replace(paired, dataset=dataset) for paired in pairs]
    return replace(inputs, pairs=dict(zip(inputs.pairs, pairs, strict=True)))


def open_and_screen(source: Any, response: Any, settings: Settings, client: Any) -> Any:
    """Open the data and screen it, and then remove any temporary copies."""
    with recorded(), reading_for(settings, client) as reading:
        inputs = open_inputs(source, response, settings, reading)
        return screen_inputs(inputs, settings, client, reading)
