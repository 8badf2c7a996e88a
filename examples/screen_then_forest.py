"""Screening belongs inside the folds of a cross-validation.

Screening all the rows first picks columns that happen to fit the test rows too. The score then
looks good even when, as in the second data set here, the response is pure noise.
"""

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import fkf_dask as fkf

X, y, _ = fkf.simulate("2a", n=120, p=5000)
forest = RandomForestRegressor(60, max_features="sqrt", random_state=0)
screen = fkf.FusedKolmogorovFilter(d=40)

for name, response in (("signal", y), ("noise", np.random.default_rng(0).permutation(y))):
    inside = cross_val_score(make_pipeline(screen, forest), X, response).mean()
    before = cross_val_score(forest, screen.fit_transform(X, response), response).mean()
    print(f"{name}: R2 {inside:.2f} with screening inside the folds, {before:.2f} with it before")
