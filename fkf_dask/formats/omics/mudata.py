"""Read one modality of MuData, as an object, an `.h5mu` file or a Zarr store.

MuData holds an AnnData for each modality, under `mod`. Its own `obs` describes the cells of all of
them, and repeats a modality's columns under names such as `rna:cell_type`.
"""

from dataclasses import replace

import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.omics import anndata
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether the source is MuData, unless `key` is the path of one array inside it."""
    node = source.node
    if node is None:  # Without h5py, the name must do.
        return source.package == "mudata" or (source.is_hdf5 and source.is_named(".h5mu"))
    is_mudata = not hasattr(node, "shape") and "mod" in node and "obs" in node
    return is_mudata and (source.key is None or source.key not in node)


def read(source: Source, reading: Reading) -> Dataset:
    """Read the modality that `key` names, with the columns of its own `obs` and of the whole's."""
    if source.node is None:
        modalities = source.value.mod
        name = _chosen_modality(list(modalities), source)
        dataset = anndata.from_object(modalities[name], reading)
        return _with_shared_columns(dataset, source.value.obs, name)
    with translate_errors(source):
        modalities = source.node["mod"]
        name = _chosen_modality(sorted(modalities), source)
        dataset = anndata.from_node(modalities[name], source.file, reading)
        return _with_shared_columns(dataset, anndata.read_frame(source.node, "obs"), name)


def _chosen_modality(names: list[str], source: Source) -> str:
    """Return the modality that the user named, or raise an `InputError` that lists them."""
    if source.key in names:
        return str(source.key)
    example = names[0] if names else "rna"
    as_object = f", or pass one modality, as mdata[{example!r}]" if source.package else ""
    raise InputError(
        f"{source} holds {listed(names)}, and only one modality is screened at a time. Name it "
        f"with key (--key {example}){as_object}."
    )


def _with_shared_columns(dataset: Dataset, obs: pd.DataFrame, modality: str) -> Dataset:
    """Add the columns of MuData's own `obs` to a modality's, with their rows matched by name."""
    columns = {f"{modality}:{name}": column for name, column in dataset.sample_columns.items()}
    assert dataset.sample_ids is not None
    cells = pd.Index(dataset.sample_ids.tolist())
    if not obs.index.equals(cells):
        # With repeated names, nothing says which of the whole's rows are this modality's.
        obs = obs.reindex(cells) if obs.index.is_unique else obs.iloc[:0, :0]
    shared = {str(name): column.reset_index(drop=True) for name, column in obs.items()}
    return replace(dataset, sample_columns={**shared, **columns, **dataset.sample_columns})
