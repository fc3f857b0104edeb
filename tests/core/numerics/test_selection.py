"""The cross-validated criterion of linear IV, against a plain loop."""

import numpy as np
from numpy.testing import assert_allclose

from simlab.core.numerics import selection
from simlab.core.numerics.linalg import span
from tests.core.linear_criteria import N, R, regression


def test_held_out_criterion_with_an_instrument_in_one_fold():
    linear, folds = regression(), selection.blocks(R, N)
    rows = np.concatenate([linear.instruments.rows, np.tile(np.arange(N) < 9, (R, 1, 1))], 1)
    expected = np.zeros(R)
    for r, (y, x, w) in enumerate(zip(linear.y, linear.regressors, rows, strict=True)):
        for fold in folds:
            held = np.isin(np.arange(N), fold[r])
            train, test = (np.linalg.pinv(w[:, mask]) @ w[:, mask] for mask in (~held, held))
            coef = np.linalg.lstsq(train @ x[:, ~held].T, y[~held])[0]
            expected[r] += np.sum((test @ (y - coef @ x)[held]) ** 2)
    assert_allclose(selection.HeldOut(linear.y, span(rows), folds)(linear.regressors), expected, rtol=1e-7)
