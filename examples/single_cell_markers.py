"""Find the genes that mark cell types in a sparse AnnData file (simulated here)."""

import tempfile

import anndata
import numpy as np
import pandas as pd
import scipy.sparse

import fkf_dask as fkf

rng = np.random.default_rng(0)
types = rng.choice(["B", "NK", "T"], 1500)
rates = np.full((1500, 2000), 0.05)
genes = [f"gene{j}" for j in range(2000)]
for j, (marker, kind) in enumerate({"MS4A1": "B", "NKG7": "NK", "CD3E": "T"}.items()):
    genes[500 * j], rates[types == kind, 500 * j] = marker, 2
cells = pd.DataFrame({"cell_type": types}, index=[f"cell{i}" for i in range(1500)])
counts = scipy.sparse.csr_matrix(rng.poisson(rates))

with tempfile.TemporaryDirectory() as folder:
    anndata.AnnData(counts, cells, pd.DataFrame(index=genes)).write_h5ad(f"{folder}/cells.h5ad")
    print(fkf.screen(f"{folder}/cells.h5ad", "cell_type", d=3))
    t_cells = fkf.screen(f"{folder}/cells.h5ad", cells["cell_type"] == "T", d=1)

print("Best marker of T cells against the rest:", *t_cells.selected_names)
