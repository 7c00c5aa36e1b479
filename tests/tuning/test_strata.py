"""One set of λ for all strata, with each cell predicted within its own."""

from dataclasses import replace

import numpy as np
import pytest

import panel_trop as pt
from panel_trop.estimators.sample import plain_sample
from panel_trop.tuning.tunable import Tunable, tune

GIVEN = {"lambda_time": [0.3], "lambda_unit": [0.5], "lambda_nn": [1.0], "cv_cells": "all"}


def stratified(sizes, periods=8):
    """Each stratum has a path of its own, and its first unit is treated in two periods."""
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    y = 10 * rng.normal(size=(len(sizes), periods))[codes] + rng.normal(size=(len(codes), periods))
    treated = (np.diff(codes, prepend=-1) > 0)[:, None] & (np.arange(periods) >= periods - 2)
    order = rng.permutation(len(codes))
    return replace(plain_sample(y[order], treated[order]), strata=codes[order])


def test_leave_one_out_is_the_mean_over_the_cells_of_all_strata():
    sample, totals = stratified([2, 5, 3]), np.zeros(2)
    for rows in sample.by_stratum():
        alone = replace(sample.take(rows), strata=None)
        ((*_, score, cells),) = tune(Tunable.of(cv="loo", **GIVEN), alone).tried
        totals += score * cells, cells
    ((*_, score, cells),) = tune(Tunable.of(cv="loo", **GIVEN), sample).tried
    assert (score * cells, cells) == pytest.approx(totals, rel=1e-3)


@pytest.mark.parametrize("method", ["local", "pooled", "joint"])
def test_the_placebo_gives_every_control_with_a_peer_its_turn(method):
    sample = stratified([2, 3, 5, 3, 1])
    ((*_, score, cells),) = tune(Tunable.of(method=method, cv="placebo", **GIVEN), sample).tried
    assert cells == 2 * (2 + 4 + 2) and score < 5  # across strata it would be about 100


def test_pairs_fall_back_to_leave_one_out_whatever_their_codes():
    sample, estimator = stratified([2] * 12), Tunable.of(method="pooled", cv_cells=20)
    tuned = tune(estimator, sample)
    assert tuned.cv == "loo" and isinstance(tuned.notices[0], pt.TuningWarning)
    assert any(row[2] < np.inf for row in tuned.tried)
    assert tune(estimator, replace(sample, strata=99 - sample.strata)).tried == tuned.tried
