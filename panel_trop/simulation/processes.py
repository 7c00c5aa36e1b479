"""Data-generating processes: the paper's factor model, and placebos among the real controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample, plain_sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import PanelError, listed
from panel_trop.fitting.request import panel_of
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.results.panel import Panel, unwrap
from panel_trop.runtime.arguments import check_integer
from panel_trop.runtime.spacing import Spacing
from panel_trop.solver.batch import PROBE, Problems, solve
from panel_trop.solver.simplex import simplex_weights

KINDS = ("random", "logistic", "synthetic", "actual")
_RIDGE = 1e-6  # keeps the logit finite when the factors separate the flagged units


@dataclass(frozen=True)
class Assignment:
    """`chances` are probabilities for ``"logistic"``, and otherwise relative odds."""

    kind: str
    chances: Floats

    def draw(self, rng: np.random.Generator, size: int) -> Positions:
        """Return the treated units. A logistic draw may have fewer than `size`, but never none."""
        n = len(self.chances)
        if self.kind == "logistic":
            drawn = np.flatnonzero(rng.random(n) < self.chances)
            return rng.permutation(drawn)[:size] if len(drawn) else rng.integers(n, size=1)
        if self.kind == "actual" and size == self.chances.sum():
            return np.flatnonzero(self.chances)
        return rng.choice(n, size, replace=False, p=self.chances / self.chances.sum())


def _logistic(loadings: Floats, flagged: Mask) -> Floats:
    """Return propensity scores: a logit of the flags on the loadings, by damped Newton steps."""
    design = np.column_stack([np.ones(len(flagged)), loadings])
    slopes = np.zeros(design.shape[1])
    ridge = _RIDGE * np.eye(design.shape[1])

    def loss(candidate: Floats) -> float:
        index = design @ candidate
        return float(
            (np.logaddexp(0.0, index) - flagged * index).sum() + candidate @ ridge @ candidate / 2
        )

    for _ in range(200):
        chances = expit(design @ slopes)
        hessian = (design.T * chances * (1.0 - chances)) @ design + ridge
        step = np.linalg.solve(hessian, design.T @ (flagged - chances) - ridge @ slopes)
        while loss(slopes + step) > loss(slopes) and np.abs(step).max() > 1e-10:
            step /= 2.0
        slopes = slopes + step
        if np.abs(step).max() < 1e-9:
            break
    result: Floats = expit(design @ slopes)
    return result


def _synthetic(outcome: Floats, flagged: Mask) -> Floats:
    """Synthetic-control weights are sparse, so every other unit keeps a small chance."""
    chances = np.full(len(flagged), 1e-3 / len(flagged))
    chances[~flagged] += simplex_weights(outcome[~flagged].T, outcome[flagged].mean(axis=0))[0]
    return chances


def fit_assignment(kind: str, flagged: Mask, loadings: Floats, outcome: Floats) -> Assignment:
    """Fit one of `KINDS` to the flagged units. `outcome` is complete, and before treatment."""
    if kind == "logistic":
        return Assignment(kind, _logistic(loadings, flagged))
    if kind == "synthetic":
        return Assignment(kind, _synthetic(outcome, flagged))
    return Assignment(kind, flagged.astype(float) if kind == "actual" else np.ones(len(flagged)))


_COMPLETION_PENALTY = 0.03  # as a fraction of λ_max
_LARGEST_ROOT = 0.99


@dataclass(frozen=True)
class FactorModel:
    """Outcomes are ``additive + interactive`` plus noise of standard deviation `noise`."""

    additive: Floats
    interactive: Floats
    loadings: Floats
    noise: float
    ar: tuple[float, float]

    def draw_noise(self, rng: np.random.Generator, n_units: int, n_periods: int) -> Floats:
        """Return stationary AR(2) noise, independent across units."""
        root = np.linalg.cholesky(ar2_correlation(self.ar, n_periods))
        return self.noise * rng.standard_normal((n_units, n_periods)) @ root.T


def ar2_correlation(ar: tuple[float, float], size: int) -> Floats:
    """Return the correlation matrix of a stationary AR(2) process."""
    correlations = [1.0, ar[0] / (1.0 - ar[1])]
    while len(correlations) < size:
        correlations.append(ar[0] * correlations[-1] + ar[1] * correlations[-2])
    matrix: Floats = toeplitz(correlations[:size])
    return matrix


def _complete(outcome: Floats, usable: Mask) -> Floats:
    """Fill the other cells by matrix completion, so that no treated outcome enters."""
    if usable.all():
        return outcome
    cells = np.argwhere(~usable)
    n_units, n_periods = outcome.shape

    def problem(penalty: float) -> Problems:
        table = np.array([[0, 0, -1, -1, 0, len(cells)]])
        rates = np.array([[0.0, 0.0, penalty]])
        return Problems(np.zeros((1, n_units)), np.zeros((1, n_periods)), table, rates, cells)

    largest = solve(outcome, usable, problem(PROBE)).lambda_max[0]
    penalty = _COMPLETION_PENALTY * largest if largest > 1e-9 else np.inf
    filled = outcome.copy()
    filled[~usable] = np.nan_to_num(solve(outcome, usable, problem(penalty)).fitted)
    return filled


def _fit_ar2(residual: Floats, usable: Mask) -> tuple[float, float]:
    """Pooled least squares. An explosive fit is pulled back until it is stationary."""
    runs = usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2]
    if runs.sum() < 3:
        return 0.0, 0.0
    lags = np.column_stack([residual[:, 1:-1][runs], residual[:, :-2][runs]])
    first, second = np.linalg.lstsq(lags, residual[:, 2:][runs], rcond=None)[0]
    root = np.abs(np.roots([1.0, -first, -second])).max(initial=0.0)
    shrink = _LARGEST_ROOT / max(root, _LARGEST_ROOT)
    return float(first * shrink), float(second * shrink**2)


def fit_factor_model(outcome: Floats, usable: Mask, rank: int) -> FactorModel:
    """Fit the model to a standardised outcome, from its usable cells alone.

    The signal is the truncated SVD, split into two-way effects and the interactive rest. The noise
    is an AR(2) fitted to the residuals, scaled so that its covariance over time has the Frobenius
    norm of theirs.
    """
    filled = _complete(outcome, usable)
    left, values, right = np.linalg.svd(filled, full_matrices=False)
    signal = (left[:, :rank] * values[:rank]) @ right[:rank]
    residual = np.where(usable, filled - signal, 0.0)
    ar = _fit_ar2(residual, usable)
    seen = usable.astype(float)
    covariance = residual.T @ residual / np.maximum(seen.T @ seen, 1.0)
    variance = np.linalg.norm(covariance) / np.linalg.norm(ar2_correlation(ar, len(covariance)))
    additive = signal.mean(axis=0) + signal.mean(axis=1, keepdims=True) - signal.mean()
    loadings = left[:, :rank] * np.sqrt(len(left))
    return FactorModel(additive, signal - additive, loadings, float(np.sqrt(variance)), ar)


Seed = tuple[int, ...]  # seeds one draw


@dataclass(frozen=True, eq=False)
class PanelLabels:
    """The names of a panel's units, periods and covariates."""

    units: pd.Index
    periods: pd.Index
    covariates: tuple[str, ...] = ()

    def frame(self, sample: Sample) -> pd.DataFrame:
        """Return a sample's observed cells as ``unit``, ``time``, ``y``, ``treated``."""
        order = np.argsort(sample.rows)
        i, t = np.nonzero((sample.untreated | sample.treated)[order])
        i = order[i]
        columns = {
            "unit": self.units[sample.rows[i]],
            "time": self.periods[t],
            "y": sample.outcome[i, t],
            "treated": sample.treated[i, t].astype(int),
        }
        extra = dict(zip(self.covariates, sample.covariates[:, i, t], strict=True))
        renamed = {f"{name}_" if name in columns else name: x for name, x in extra.items()}
        return pd.DataFrame(columns | renamed)


class DataGeneratingProcess(Protocol):
    """A source of panels whose true effects are known. Outcomes are divided by `scale`."""

    @property
    def labels(self) -> PanelLabels: ...

    def draw(self, key: Seed) -> tuple[Sample, Floats]:
        """Return a panel, and the true effect in each of its cells."""

    @property
    def scale(self) -> float: ...

    @property
    def paths(self) -> Mask:
        """The treated paths that a draw gives out."""

    def tuning_samples(self, seed: int) -> list[Sample]:
        """Return panels that hold none of the outcomes on which a study is scored."""


def plain_panel(
    function: str, formula: str | Panel, data: Any, max_cells: int, strict: bool
) -> PanelData:
    """Read a study's panel, and refuse the designs that its draws would not follow."""
    panel = panel_of(unwrap(formula), unwrap(data), max_cells, strict)
    if panel.arms is not None:
        raise PanelError(
            f"{function} takes one treatment, and not arms(...). Give it one arm and the controls, "
            "or a column that is 1 under any arm."
        )
    if panel.within:
        raise PanelError(
            f"{function} compares all units with each other, so it takes no strata such as "
            f"{listed(panel.within)}. Leave them out, or run it on each stratum's rows."
        )
    return panel


def standardise(sample: Sample) -> tuple[Floats, float]:
    """Return the outcome net of covariates, standardised on the untreated cells, and its scale."""
    outcome = first_stage(sample).adjusted
    used = outcome[sample.untreated]
    if not used.std() > 0.0:
        raise PanelError("The outcome is constant over the untreated cells.")
    return (outcome - used.mean()) / used.std(), float(used.std())


def treated_paths(
    panel: PanelData, sample: Sample, n_treated: int | None, n_post: int | None
) -> Mask:
    """Return the real treated paths, or as many as asked for, or a block at the end."""
    n_units, n_periods = sample.outcome.shape
    status = pd.DataFrame(panel.treatment[sample.rows[sample.treated_units]])
    paths = status.ffill(axis=1).to_numpy() == 1.0  # a missing cell does not end a spell
    if n_treated is None:
        n_treated = len(paths) or max(1, min(10, n_units // 4))
    n_treated = check_integer("n_treated", n_treated, 1)
    if n_post is None and len(paths):
        turns = np.linspace(0, len(paths), n_treated, endpoint=False).astype(int)
        return paths if n_treated == len(paths) else paths[np.lexsort(paths.T)[turns]]
    n_post = max(1, min(10, n_periods // 4)) if n_post is None else n_post
    if check_integer("n_post", n_post, 1) >= n_periods:
        raise PanelError(f"n_post={n_post} leaves none of the {n_periods} periods untreated.")
    return np.tile(np.arange(n_periods) >= n_periods - n_post, (n_treated, 1))


@dataclass(frozen=True, eq=False)
class FactorModelProcess:
    """Panels from a factor model, over its last periods, with the real panel's missing cells."""

    model: FactorModel
    assignment: Assignment
    observed: Mask
    rows: np.ndarray
    paths: Mask
    n_controls: int | None
    effect: float
    growing: bool
    labels: PanelLabels
    scale: float
    grid: Spacing | None = None

    def draw(self, key: Seed) -> tuple[Sample, Floats]:
        """Assign the treatment, and return signal plus noise plus effect, with the true effects."""
        rng = np.random.default_rng(key)
        size, n_periods = self.paths.shape
        chosen = self.assignment.draw(rng, size)
        others = rng.permutation(np.setdiff1d(np.arange(len(self.observed)), chosen))
        units = np.concatenate([others[: self.n_controls], chosen])
        treated = np.zeros((len(units), n_periods), bool)
        in_order = self.assignment.kind == "actual" and len(chosen) == size
        treated[-len(chosen) :] = (
            self.paths if in_order else rng.permutation(self.paths)[: len(chosen)]
        )
        truth = self.effect * treated
        if self.growing:
            longest = self.paths.sum(axis=1).max()
            truth = truth * ((treated.cumsum(axis=1) - 1.0) / (longest - 1.0) if longest > 1 else 1)
        signal = (self.model.additive + self.model.interactive)[units, -n_periods:]
        outcome = signal + self.model.draw_noise(rng, len(units), n_periods) + truth
        sample = plain_sample(np.where(self.observed[units, -n_periods:], outcome, np.nan), treated)
        return replace(sample, rows=self.rows[units], grid=self.grid), truth

    def tuning_samples(self, seed: int) -> list[Sample]:
        """Return three panels from a stream of seeds that no replication uses."""
        return [self.draw((seed, 1, index))[0] for index in range(3)]


@dataclass(frozen=True, eq=False)
class PlaceboProcess:
    """The real controls, some of them given the treated paths. The true effect is zero.

    `study` holds the controls and, as its treated units, the paths to give out.
    """

    study: Study
    plan: PlainPlacebo
    labels: PanelLabels
    scale: float

    @property
    def paths(self) -> Mask:
        return self.study.sample.treated[self.study.sample.treated_units]

    def draw(self, key: Seed) -> tuple[Sample, Floats]:
        sample = self.plan.resamples(self.study, key[-1])[0].apply(self.study.sample)
        return sample, np.zeros(sample.outcome.shape)

    def tuning_samples(self, seed: int) -> list[Sample]:
        """Cut off every period that a draw may hide, and move the paths back to fit."""
        sample = self.draw((0,))[0]
        first = int(self.paths.any(axis=0).argmax())
        if first < 4:
            raise PanelError("Too few periods are never hidden to tune once. Use retune=True.")
        hidden = np.zeros((len(sample.outcome), first), bool)
        length = min(first // 2, int(self.paths.sum(axis=1).max()))
        hidden[sample.treated_units, first - length :] = True
        outcome = np.where(sample.untreated, sample.outcome, np.nan)[:, :first]
        early = plain_sample(outcome, hidden, sample.grid and sample.grid[:first])
        return [replace(early, covariates=sample.covariates[:, :, :first])]
