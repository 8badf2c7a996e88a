"""Turn any input, once, into a store that screens at full speed."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fkf_dask.base.errors import InputError, TransientError
from fkf_dask.base.options import PLACES, ReadOptions, RunOptions, Settings, check_names, specs
from fkf_dask.base.version import __version__
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.views import Fetched
from fkf_dask.execution import remote
from fkf_dask.execution.checkpoint import Checkpoint
from fkf_dask.execution.collectors import Receiver
from fkf_dask.execution.engine import opened_version, run_blocks
from fkf_dask.execution.runtime import Runtime, active_client, reading_for
from fkf_dask.execution.staging import by_columns, within_reach
from fkf_dask.formats.opening import files_of
from fkf_dask.formats.store import finish_store
from fkf_dask.inputs.loading import Paired, open_features, open_paired
from fkf_dask.operations.chunk_writing import Dense, Sparse, writing_workspace
from fkf_dask.storage.atomic import check_apart, check_target, staged
from fkf_dask.storage.digests import digest
from fkf_dask.storage.drafts import Draft
from fkf_dask.storage.locations import Location


def convert(
    source: Any,
    store: str | os.PathLike[str],
    response: Any = None,
    *,
    client: Any = None,
    memory: int | str | None = None,
    progress: bool = False,
    force: bool = False,
    **options: Any,
) -> None:
    """Write any input that `screen` takes to a column-chunked Zarr store, with its names and ids.

    Parameters
    ----------
    source : array, table, path or URL
    store : path or URL
        It appears only once it is complete. An interrupted conversion resumes when run again.
    response : values, or a column's name, optional
        Stored as the response that `screen` uses by default.
    client : distributed.Client, optional
        Its workers read and write the chunks. By default the active client, if its workers can
        reach the source and the store, or else Dask's threads.
    memory, progress, **options
        As for `screen`; `options` are those for reading, `temp_dir`, `storage_options` and
        `timeout`.
    force : bool
        Replace an earlier store.
    """
    check_names(options, [*specs(ReadOptions), *PLACES, "timeout"])
    settings = Settings.of(memory=memory, progress=progress, **options)
    with reading_for(settings, client) as reading:
        source, target = reading.located(source), Location.of(store, reading.storage_options)
        check_apart([target], files_of(source, reading))
        check_target(target, force, folder=True)
        if response is None and settings.read.response_file is None:
            dataset = open_features(source, reading)
        else:
            dataset = with_response(open_paired(source, response, reading))
        runtime = _runtime_for(dataset.matrix, target, client, settings.run)
        write_store(dataset, target, runtime, reading, force, resumable=True)


def _runtime_for(matrix: Matrix, target: Location, client: Any, options: RunOptions) -> Runtime:
    def checked(client: Any) -> Runtime:
        runtime = Runtime.of(client, options)
        with Draft(target, tidy=False) as probe:
            remote.check_writable(client, probe.touch(), target, options.timeout)
        return runtime

    if client is not None:
        return checked(active_client(client))
    if not matrix.is_in_memory and (client := active_client()) is not None:
        with suppress(InputError, TransientError):
            if remote.workers(client):
                runtime = checked(client)
                for place in matrix.places:
                    runtime.check_visible(place, matrix.parser)
                return runtime
    return Runtime.local(options)


def with_response(paired: Paired) -> Dataset:
    name = str(paired.response.name)
    columns = {**paired.dataset.sample_columns, name: paired.response}
    return replace(paired.dataset, sample_columns=columns, default_response=name)


def write_store(
    dataset: Dataset,
    target: Location,
    runtime: Runtime,
    reading: Reading,
    force: bool = False,
    resumable: bool = False,
) -> None:
    matrix = within_reach(dataset.matrix, runtime, reading.scratch)
    workspace = writing_workspace(matrix, target)
    matrix, plan = by_columns(matrix, workspace, runtime, reading.scratch, advise=False)
    if runtime.client is None and matrix.location is None and active_client() is not None:
        matrix = Fetched(matrix)  # A Dask array may live on that cluster.
    chunks: Dense | Sparse = Sparse(matrix.shape[1], matrix.dtype.newbyteorder("="))
    if matrix.density is None:
        chunks, plan = Dense.planned(matrix, plan)
    identity = None
    if resumable and len(plan.edges) > 2:
        with suppress(InputError):  # Then a change to the source could go unnoticed.
            identity = digest(__version__, opened_version(dataset.matrix, reading.inputs), chunks)
    with Draft(target, identity) as draft:

        def run(receiver: Receiver, label: str) -> None:
            done = Checkpoint(draft.root / "done" / label, "", receiver) if identity else None
            run_blocks(lambda: (matrix, plan), receiver, runtime, done, reading.inputs, label)

        draft.check_room(int(matrix.column_bytes * matrix.shape[1]))
        write_headers = chunks.write(draft, run)
        with staged(target, force, True, temp_dir=runtime.options.temp_dir, more=draft) as path:
            write_headers(path)
            finish_store(path, dataset)
            reading.inputs.check()
