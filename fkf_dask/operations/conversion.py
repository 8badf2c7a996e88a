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
from fkf_dask.data.views import FetchedFromCluster
from fkf_dask.execution import remote
from fkf_dask.execution.checkpoint import Checkpoint
from fkf_dask.execution.collectors import Receiver
from fkf_dask.execution.engine import opened_version, run_blocks
from fkf_dask.execution.runtime import Runtime, active_client, reading_for
from fkf_dask.execution.staging import plan_with_copy_if_needed, readable_by_workers
from fkf_dask.formats.opening import files_of
from fkf_dask.formats.store import finish_store
from fkf_dask.inputs.loading import Paired, open_features, open_paired
from fkf_dask.operations.chunk_writing import DenseWriter, SparseWriter, writing_workspace
from fkf_dask.storage.atomic import check_no_overlap, check_target, staged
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
    source : array, table, path or URL, of shape (n, p)
        The data to convert.
    store : path or URL
        Where to write the store. It appears only once it is complete. An interrupted conversion
        resumes when run again.
    response : array-like of shape (n,), or the name of a column, optional
        Stored as the response that `screen` uses by default.
    client : distributed.Client, optional
        Its workers read and write the chunks. By default the active client, if its workers can
        reach the source and the store, or else Dask's threads.
    memory : int or str, optional
        The budget for blocks and workspace in each process, such as "2GiB". By default half of the
        process's limit.
    progress : bool
        Show progress on standard error.
    force : bool
        Replace an earlier store.
    **options
        Any of those under Other Parameters. They mean the same as for `screen`.

    Other Parameters
    ----------------
    response_file : path or URL, optional
        Take the response from this table or .npy file.
    match : "auto", "id" or "position"
        How rows pair with the response. By default by their ids where both sides have some.
    response_id_column : str, optional
        The response file's column of ids, if it is not `id_column`.
    response_header : "yes" or "no", optional
        Whether the response file names its columns.
    features_in_rows : bool
        The source's rows are features, and its columns are samples.
    exclude : name or list of names
        Features to leave out.
    id_column : str, optional
        The column of sample ids, in either file.
    name_column : str, optional
        Name the features by this annotation, such as a column of AnnData's ``var``.
    categorical : name or list of names
        Columns of a text file or sheet to read as labels.
    na_values : str or list of str
        Further spellings of a missing value.
    key : str, optional
        The array or variable in a file of several, or the sheet in a workbook.
    layer : str, optional
        The AnnData or loom layer to use in place of X, or "raw".
    header : "auto", "yes" or "no"
        Whether a text file names its columns.
    delimiter : str, optional
        A text file's field separator: one character, "tab" or "space". Detected by default.
    decimal : "." or ",", optional
        A text file's decimal mark. Detected by default.
    encoding : str, optional
        A text file's encoding, such as "cp1252".
    temp_dir : path, optional
        The folder for temporary copies. A cluster's workers must share it.
    storage_options : dict, optional
        Settings for URLs, as fsspec takes them, such as ``{"anon": True}``.
    timeout : float
        Seconds to wait for a scheduler or for workers; 300 by default.

    Returns
    -------
    None
        Pass the store's path to `screen` to use it.

    Raises
    ------
    InputError
        If an option is unknown or invalid, the source cannot be read, or the memory budget is too
        small; or if the store overlaps an input, cannot be written, or exists and `force` is false.
    TransientError
        If the cluster or the storage fails in a way that may pass. Run again to resume.
    """
    check_names(options, [*specs(ReadOptions), *PLACES, "timeout"])
    settings = Settings.of(memory=memory, progress=progress, **options)
    with reading_for(settings, client) as reading:
        source = reading.located(source)
        target = Location.of(store, reading.storage_options)
        check_no_overlap([target], files_of(source, reading))
        check_target(target, force, folder=True)
        if response is None and settings.read.response_file is None:
            dataset = open_features(source, reading)
        else:
            dataset = with_response(open_paired(source, response, reading))
        runtime = _choose_runtime(dataset.matrix, target, client, settings.run)
        write_store(dataset, target, runtime, reading, force, resumable=True)


def _choose_runtime(matrix: Matrix, target: Location, client: Any, options: RunOptions) -> Runtime:
    """Return the runtime on which to write `matrix` to the store `target`: a cluster, or threads.

    A `client` that is given is always used, and it is an error if its workers cannot write there.
    An active client is used only if the matrix is not in memory, and it has workers that can both
    read the matrix and write the store.
    """

    def writable_runtime(client: Any) -> Runtime:
        runtime = Runtime.of(client, options)
        with Draft(target, tidy=False) as probe:
            remote.check_writable(client, probe.touch(), target, options.timeout)
        return runtime

    if client is not None:
        return writable_runtime(active_client(client))
    client = None if matrix.is_in_memory else active_client()
    if client is not None:
        with suppress(InputError, TransientError):
            if remote.workers(client):
                runtime = writable_runtime(client)
                for place in matrix.places:
                    runtime.check_visible(place, matrix.parser)
                return runtime
    return Runtime.local(options)


def with_response(paired: Paired) -> Dataset:
    """Return the paired dataset, with its response added as a sample column and as the default."""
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
    """Write `dataset` to a column-chunked Zarr store at `target`, which appears once complete.

    `force` replaces an earlier store. With `resumable`, an interrupted run leaves its finished
    chunks in a draft folder, and the next run on the same data goes on from there.
    """
    matrix = readable_by_workers(dataset.matrix, runtime, reading.scratch)
    workspace = writing_workspace(matrix, target)
    matrix, plan = plan_with_copy_if_needed(
        matrix, workspace, runtime, reading.scratch, advise=False
    )
    if runtime.client is None and matrix.location is None and active_client() is not None:
        matrix = FetchedFromCluster(matrix)  # A Dask array may live on that cluster.
    writer: DenseWriter | SparseWriter
    if matrix.density is None:
        writer, plan = DenseWriter.for_plan(matrix, plan)
    else:
        writer = SparseWriter(matrix.shape[1], matrix.dtype.newbyteorder("="))
    identity = None
    n_blocks = len(plan.edges) - 1
    if resumable and n_blocks > 1:
        # Resume only if the source has a version: otherwise a change to it could go unnoticed.
        with suppress(InputError):
            identity = digest(__version__, opened_version(dataset.matrix, reading.inputs), writer)
    with Draft(target, identity) as draft:

        def run(receiver: Receiver, label: str) -> None:
            checkpoint = Checkpoint(draft.root / "done" / label, "", receiver) if identity else None
            run_blocks(lambda: (matrix, plan), receiver, runtime, checkpoint, reading.inputs, label)

        draft.check_room(int(matrix.column_bytes * matrix.shape[1]))
        write_headers = writer.write(draft, run)
        with staged(
            target, force, True, temp_dir=runtime.options.temp_dir, from_draft=draft
        ) as path:
            write_headers(path)
            finish_store(path, dataset)
            reading.inputs.check()
