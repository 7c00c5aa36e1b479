import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from panel_trop.runtime.two_way import linked, two_way_fit


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 9), st.floats(0.1, 1))
def test_equals_a_regression_on_dummies(seed, n, t, share):
    rng = np.random.default_rng(seed)
    y, usable, counts = rng.normal(size=(n, t)), rng.random((n, t)) < share, rng.integers(1, 4, n)
    dummies = np.c_[np.kron(np.eye(n), np.ones((t, 1))), np.tile(np.eye(t), (n, 1))]
    root = np.sqrt(usable * counts[:, None]).ravel()
    fit = dummies @ np.linalg.lstsq(dummies * root[:, None], y.ravel() * root, rcond=1e-10)[0]
    expected = np.where(linked(usable), fit.reshape(n, t), np.nan)
    found = two_way_fit(np.where(usable, y, np.nan), usable, 1.0 * counts)
    np.testing.assert_allclose(found, expected, atol=1e-9)
