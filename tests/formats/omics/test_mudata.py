"""MuData is screened one modality at a time."""

import numpy as np
import pandas as pd
import pytest

import fkf_dask as fkf
from tests.support import annotated

try:
    import mudata
except (ImportError, TypeError) as error:  # mudata 0.4.1 raises the latter beside anndata 0.14.
    pytest.skip(f"mudata, which writes the inputs, fails: {error}", allow_module_level=True)
pytestmark = pytest.mark.filterwarnings("ignore:From 0.4 .update:FutureWarning")


@pytest.mark.parametrize("form", ["object", "m.h5mu", "m.zarr"])
def test_a_modality_with_its_own_and_the_shared_columns(form, tmp_path):
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"kind": rng.choice(["a", "b"], 60)}, [f"c{k}" for k in range(60)])
    rna = annotated(rng.normal(size=(60, 5)), obs, pd.DataFrame(index=list("ghijk")))
    protein = annotated(rng.normal(size=(50, 3)), obs.iloc[:9:-1, :0], pd.DataFrame(index=[*"pqr"]))
    data = mudata.MuData({"rna": rna, "protein": protein})
    data.obs["dose"] = dose = pd.Series(rng.normal(size=60), obs.index)
    if form != "object":
        (data.write if form == "m.h5mu" else data.write_zarr)(tmp_path / form)
        data = tmp_path / form
    for response in ("kind", "rna:kind"):
        result = fkf.screen(data, response, key="rna")
        np.testing.assert_array_equal(result.scores, fkf.screen(rna, "kind").scores)
    expected = fkf.screen(protein.X, dose[protein.obs_names].to_numpy())
    result = fkf.screen(data, "dose", key="protein")
    np.testing.assert_array_equal(result.scores, expected.scores)
    assert result.feature_names.tolist() == [*"pqr"]
    with pytest.raises(fkf.InputError, match=r"'protein'.*one modality.*--key"):
        fkf.screen(data, "dose")
