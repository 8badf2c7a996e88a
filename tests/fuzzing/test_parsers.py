"""A short, seeded share of the fuzzing, and each input that the long runs found to fail."""

import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import yaml
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fkf_dask as fkf
from fkf_dask.cli.flags import EVERY
from tests.fuzzing import targets
from tests.support import long_except

EXAMPLES = settings(
    max_examples=int(os.environ.get("EXAMPLES", 150)), deadline=None, derandomize=True
)
FINDINGS = [
    (targets.npy, b"\0{'descr': '<M', 'fortran_order': True, 'shape': (3, 3)}"),
    (targets.job, b"adapt: {maximum: ':'}"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing")


@pytest.mark.parametrize(
    "target", long_except(targets.SEEDS, targets.npy, targets.job, targets.checkpoint)
)
def test_sound_inputs_with_a_few_bytes_changed(target, folder):
    rng, outcomes = np.random.default_rng(0), set()
    for seed in targets.SEEDS[target]:
        outcomes.add(targets.attempt(target, seed, folder))
        for _ in range(100 // len(targets.SEEDS[target])):
            data = np.frombuffer(seed, np.uint8).copy()
            data[rng.integers(len(data), size=2)] = rng.choice(data), rng.integers(256)
            outcomes.add(targets.attempt(target, data.tobytes(), folder))
    assert outcomes == {True, target is targets.checkpoint}  # A damaged block is no error.


@pytest.mark.parametrize(("target", "data"), FINDINGS)
def test_findings(target, data, folder):
    assert not targets.attempt(target, data, folder)


WORDS = st.sampled_from(
    [
        "inf",
        "nan",
        "1e999",
        "-1",
        "yes",
        "1,2",
        "\0",
        "{",
        "a=b",
        "\u00b2",
        "~",
        "1e99GB",
        "9" * 5000,
        "${A}",
        "://",
        "slurm",
        "pbs",
    ]
)
KEYS = st.sampled_from(
    [
        *EVERY,
        "config",
        "cores",
        "processes",
        "maximum",
        "worker_extra_args",
        "scheduler_options",
        "n_workers",
        "distributed.comm.tls.ca-file",
        1,
        None,
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)
SECTION = st.dictionaries(KEYS, VALUES, max_size=1) | VALUES


@pytest.mark.long
@EXAMPLES
@given(
    st.fixed_dictionaries(
        {"data": st.just("a") | VALUES},
        optional=dict.fromkeys(["options", "cluster", "outputs", "response_file"], SECTION),
    )
    | st.fixed_dictionaries(
        {},
        optional={"type": WORDS, "scale": st.just(1) | VALUES}
        | dict.fromkeys(["options", "adapt", "dask"], SECTION),
    )
)
def test_job_and_cluster_files_with_any_value_under_any_key(folder, mapping):
    accepted = targets.attempt(targets.job, yaml.safe_dump(mapping).encode(), folder)
    assert not accepted or not isinstance(mapping["data"], list | dict | None)


@pytest.mark.parametrize("numbers", [[2**70, 1], [2**63, -1], [2**63 + 1, 1], [-(2**63) - 1, 1]])
def test_whole_numbers_of_any_size_come_back_exactly(numbers, tmp_path):
    values = [numbers[at % 3 % 2] + (at == 0) for at in range(12)]
    pd.DataFrame({"a": list(map(str, values)), "y": np.arange(12) % 3 / 2}).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    with pytest.warns(fkf.ScreeningWarning, match="smallest slice has 4 rows"):
        result = fkf.screen(path, "y", 1, response_type="categorical")
    assert fkf.subset(path, "y", result)["a"].tolist() == values


def test_sparse_indices_that_scipys_own_check_lets_through():
    matrix = sparse.csr_array(np.eye(12))
    matrix.indptr[1:] = [10**8] * 11 + [0]
    with pytest.raises(fkf.InputError, match="damaged"):
        fkf.screen(matrix, np.arange(12) % 2)
    matrix = sparse.csr_array(np.eye(12))
    matrix.indices[0] = 10**8
    lazy = da.from_delayed(
        dask.delayed(matrix, pure=False), matrix.shape, meta=sparse.csr_array((0, 0))
    )
    with pytest.raises(fkf.InputError, match="damaged"):
        fkf.screen(lazy, np.arange(12) % 2)


def test_a_saved_slicing_is_checked_before_a_kernel_can_get_it(tmp_path):
    fkf.screen(np.eye(12), np.arange(12) % 2).save(tmp_path / "r.zarr")
    zarr.open_array(tmp_path / "r.zarr/cells", mode="r+")[0] = 100
    with pytest.raises(fkf.InputError, match="do not fit"):
        fkf.load_result(tmp_path / "r.zarr")
