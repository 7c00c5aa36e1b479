"""Equation 9 and Theorem 5.1 of "Triply Robust Panel Estimators"."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import convex_fit


def balancing_form(y, low, omega, theta):
    """Equation 9: the prediction of the last cell, from normalised weights on the others."""
    rest = y - low
    return (
        low[-1, -1] + theta @ rest[-1, :-1] + omega @ rest[:-1, -1] - omega @ rest[:-1, :-1] @ theta
    )


def fit_last_cell(y, penalty, omega=None, theta=None):
    treated = np.zeros(y.shape, bool)
    treated[-1, -1] = True
    distances = {}
    if omega is not None:
        distances["unit_distance"] = lambda view: -np.log(np.r_[omega, 1])[view.units]
        distances["time_distance"] = lambda positions, target: -np.log(np.r_[theta, 1])
    model = pt.TROP(pt.Panel.from_arrays(y, treated), **distances)
    return model.fit(lambda_time=1, lambda_unit=1, lambda_nn=penalty, cov_type="none"), treated


@pytest.mark.parametrize("penalty", [0.02, 0.1])
def test_the_estimate_has_the_balancing_form(penalty):
    rng = np.random.default_rng(0)
    y = 0.5 * rng.normal(size=(9, 2)) @ rng.normal(size=(2, 6)) + 0.1 * rng.normal(size=(9, 6))
    result, treated = fit_last_cell(y, penalty)
    omega, theta = (side.to_numpy() for side in result.weights(8, 5))
    low = convex_fit(y, np.outer(omega, theta) * ~treated, penalty)[1]
    assert np.abs(low).max() > 0.05
    omega, theta = omega[:-1] / omega[:-1].sum(), theta[:-1] / theta[:-1].sum()
    assert result.att == pytest.approx(y[-1, -1] - balancing_form(y, low, omega, theta), abs=1e-5)


def world(units_balance, periods_balance):
    rng = np.random.default_rng(1)
    loadings, factors = rng.normal(size=(9, 2)), rng.normal(size=(7, 2))
    omega, theta = rng.dirichlet(np.ones(8) * 3), rng.dirichlet(np.ones(6) * 3)
    if units_balance:
        loadings[-1] = omega @ loadings[:-1]
    if periods_balance:
        factors[-1] = theta @ factors[:-1]
    return loadings, factors, omega, theta, rng.normal(size=(2, 2))


@pytest.mark.parametrize("holds", ["units", "periods", "regression", None])
def test_any_one_condition_removes_the_bias(holds):
    loadings, factors, omega, theta, error = world(holds == "units", holds == "periods")
    error = error * (holds != "regression")
    truth, supplied = loadings @ factors.T, loadings @ (np.eye(2) + error) @ factors.T
    bias = abs(truth[-1, -1] - balancing_form(truth, supplied, omega, theta))
    imbalances = omega @ loadings[:-1] - loadings[-1], theta @ factors[:-1] - factors[-1]
    assert bias <= np.prod([*map(np.linalg.norm, imbalances), np.linalg.norm(error, 2)]) + 1e-12
    assert bias < 1e-12 if holds else bias > 0.01


@pytest.mark.parametrize("holds", ["units", "periods", None])
def test_the_solver_meets_the_balance_cases_only_without_the_penalised_term(holds):
    loadings, factors, omega, theta, _ = world(holds == "units", holds == "periods")
    y = loadings @ factors.T
    bias = abs(fit_last_cell(y, np.inf, omega, theta)[0].att)
    assert bias < 1e-12 if holds else bias > 0.01
    assert abs(fit_last_cell(y, 0.05, omega, theta)[0].att) > 1e-4
