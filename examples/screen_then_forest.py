"""Select a few columns that predict well together, and fit a forest on them.

Here each of 6 signals is measured 10 times, among 2,000 columns of noise. The highest scores all go
to copies of the strongest signals, so a plain selection leaves the forest little to work with.

The selector sits inside the pipeline, so each fold screens its own training rows. Screening all the
rows first would pick columns that happen to fit the test rows too, as the last line shows.
"""

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf

rng = np.random.default_rng(0)
signals = rng.normal(size=(300, 6))
copies = signals.repeat(10, axis=1) + 0.2 * rng.normal(size=(300, 60))
X = np.c_[copies, rng.normal(size=(300, 2000))]
y = signals @ [3, 2, 2, 2, 1.5, 1.5] + rng.normal(size=300)
forest = RandomForestRegressor(60, max_features=0.5, random_state=0)

for select in ("top", "joint"):
    selector = fkf.FusedKolmogorovFilter(d=12, select=select)
    score = cross_val_score(make_pipeline(selector, forest), X, y).mean()
    print(f"select={select!r}: R2 {score:.2f}")

print(selector.fit(X, y).result_.to_frame().round(2).to_string(index=False))

noise = rng.permutation(y)
inside = cross_val_score(make_pipeline(selector, forest), X, noise).mean()
before = cross_val_score(forest, selector.fit_transform(X, noise), noise).mean()
print(f"pure noise: R2 {inside:.2f} with screening inside the folds, {before:.2f} with it before")
