"""Two-way fixed effects in NumPy, so that what needs no more compiles nothing."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask


def _components(linked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the first member of each node's component."""
    if linked[0].all():
        return np.zeros(len(linked), np.intp)
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(linked, directed=False)[1]
    first: NDArray[np.intp] = np.unique(labels, return_index=True)[1][labels]
    return first


def _fit_tall(values: Floats, weights: Floats) -> Floats:
    """Eliminate the rows, and solve for the columns with one fixed in each component."""
    usable = weights > 0.0
    mass = weights.sum(axis=1, keepdims=True)
    shares = weights / np.where(mass > 0.0, mass, 1.0)
    values = np.where(usable, values, 0.0)
    means = (shares * values).sum(axis=1, keepdims=True)
    links = weights.T @ shares
    component = _components(links > 0.0)
    free = component != np.arange(len(links))
    system = (np.diag(weights.sum(axis=0)) - links)[free][:, free]
    levels = np.zeros(len(links))
    levels[free] = np.linalg.solve(system, (weights * (values - means)).sum(axis=0)[free])
    own = np.where(mass[:, 0] > 0.0, component[usable.argmax(axis=1)], -1)
    return np.where(own[:, None] == component, means - (shares @ levels)[:, None] + levels, np.nan)


def two_way_fit(values: Floats, usable: NDArray[np.bool_], counts: Floats | None = None) -> Floats:
    """Return the least-squares unit plus period effects in every cell; NaN if undetermined.

    They are ``α_i + β_t`` at the minimum of ``Σ w (Y − α_i − β_t)²`` over the usable cells. The
    weights w are `counts`, of the units or of the cells.

    Examples
    --------
    >>> two_way_fit(np.array([[0.0, 2.0], [5.0, np.nan]]), np.array([[1, 1], [1, 0]], bool))
    array([[0., 2.],
           [5., 7.]])
    """
    weights = np.where(usable, 1.0 if counts is None else counts.reshape(len(values), -1), 0.0)
    if len(values) >= values.shape[1]:
        return _fit_tall(values, weights)
    return np.ascontiguousarray(_fit_tall(values.T, weights.T).T)


def linked(untreated: Mask) -> Mask:
    """Flag the cells whose unit and period a chain of untreated cells connects."""
    units = untreated.any(axis=1, keepdims=True)
    periods = untreated.any(axis=0)
    if (untreated == periods).all(axis=1).any():  # one unit links all the periods
        return np.logical_and(units, periods)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n = len(untreated)
    size = sum(untreated.shape)
    i, t = np.nonzero(untreated)
    graph = coo_array((np.ones(len(i), bool), (i, n + t)), shape=(size, size))
    component = connected_components(graph, directed=False)[1]
    same: Mask = component[:n, None] == component[None, n:]
    return same
