"""Find every cell type's markers in a sparse AnnData file (simulated here), in one pass."""

import tempfile

import anndata
import numpy as np
import pandas as pd
import scipy.sparse

import fkf_dask as fkf

rng = np.random.default_rng(0)
types = rng.choice(["B", "NK", "T"], 1500, p=[0.2, 0.1, 0.7])
rates = np.full((1500, 2000), 0.05)
genes = [f"gene{j}" for j in range(2000)]
for j, (marker, kind) in enumerate({"MS4A1": "B", "NKG7": "NK", "CD3E": "T"}.items()):
    genes[500 * j], rates[types == kind, 500 * j] = marker, 2
cells = pd.DataFrame({"cell_type": types}, index=[f"cell{i}" for i in range(1500)])
logged = scipy.sparse.csr_matrix(np.log1p(rng.poisson(rates)))
adata = anndata.AnnData(logged, cells, pd.DataFrame(index=genes))

with tempfile.TemporaryDirectory() as folder:
    adata.write_h5ad(path := f"{folder}/cells.h5ad")
    markers = fkf.screen_groups(path, "cell_type", direction="up", fdr=0.01)

print(markers.to_frame()[["group", "name", "score", "qvalue", "nonzero", "nonzero_other"]])
for kind, result in markers.items():
    print(f"{kind} cells:", *result.selected_names)

# From here, scanpy's sc.get.rank_genes_groups_df and sc.pl.rank_genes_groups_dotplot work.
markers.add_to_anndata(adata)
print("For scanpy:", *adata.uns["rank_genes_groups"]["names"][0])
