"""The bootstrap and the jackknife, which resample the treated clusters with the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Traits
from panel_trop.estimators.study import Study
from panel_trop.exceptions import counted
from panel_trop.inference.clusters import (
    MIN_CLUSTERS,
    Pools,
    SampleSizes,
    pools,
    sample_sizes,
    treatment_groups,
)
from panel_trop.inference.draws import Draws, Procedure, deviations, overall, relative_to
from panel_trop.inference.intervals import widen
from panel_trop.inference.method import Estimand, Refitting, Resample, noun
from panel_trop.inference.options import InferenceOptions


def _with_counts(study: Study, per_cluster: Floats) -> list[Resample]:
    """Return the resample that holds each cluster so many times."""
    counts = per_cluster[study.clusters].astype(float)
    units = np.flatnonzero(counts)
    positions = np.flatnonzero(study.sample.targets[units].any(axis=1))
    return [Resample(units, counts[units], positions, units[positions])]


def _variance_shares(sizes: SampleSizes) -> tuple[Floats, Floats]:
    """Return the shares of the variance that the treated clusters and the others bring."""
    variance = np.maximum(sizes.own + sizes.other, 1e-300)
    return sizes.own / variance, sizes.other / variance


def _df_within_strata(sizes: SampleSizes, within: Pools) -> Floats:
    """Return Satterthwaite's (1946) degrees of freedom, where each pool's mean costs one."""
    blocks = sum(map(len, within.treated))
    means = len(within.treated) * np.minimum(sizes.n_treated / blocks, 1.0)
    treated_df = np.maximum(np.minimum(sizes.effective, blocks) - means, 1.0)
    own, other = _variance_shares(sizes)
    inverse = own**2 / treated_df + other**2 / np.maximum(sizes.other_df, 1.0)
    df = np.maximum(1.0 / np.maximum(inverse, 1e-300), 1.0)
    return np.minimum(df, np.minimum(sizes.n_treated, blocks) - 1.0)


class _Resampling(Refitting):
    """What the bootstrap and the jackknife share: when they can run, and their t distribution."""

    @classmethod
    def obstacle(cls, study: Study, options: InferenceOptions) -> str | None:
        sizes = sample_sizes(study, study.sample, overall(study.shares))
        if cls.kind == "jackknife" and sizes.n_treated[0] < 2:
            return f"The jackknife needs two treated {noun(options)}s, not one."
        if treatment_groups(study).total < 2:
            return f"The {cls.kind} needs more than one {noun(options)}."
        if sizes.one_control[0]:
            return f"One control {noun(options)} cannot show how controls vary."
        return None

    @classmethod
    def cautions(cls, study: Study, options: InferenceOptions, procedure: Procedure) -> list[str]:
        sizes = sample_sizes(study, study.sample, overall(study.shares))
        messages = []
        if sizes.few_treated[0]:
            treated = counted(int(sizes.n_treated[0]), f"treated {noun(options)}")
            if sizes.n_treated[0] >= MIN_CLUSTERS:
                treated += ", and a few carry most of the weight"
            messages.append(
                f"The {cls.kind} needs at least {MIN_CLUSTERS} treated {noun(options)}s. The "
                f"panel has {treated}, so the standard error is too small. Use "
                "cov_type='studentized'."
            )
        n_compared = treatment_groups(study).n_compared
        if 0 < n_compared < MIN_CLUSTERS:
            controls = counted(n_compared, f"control {noun(options)}")
            messages.append(f"With {controls}, the {cls.kind} measures the controls' noise poorly.")
        return messages

    def _df(self, study: Study, sizes: SampleSizes) -> tuple[Floats, Floats | float]:
        """Return the degrees of freedom, and a factor for the draws.

        Resampling n equal clusters finds (n − 1) / n of their variance, which t(N₁ − 1) makes up
        for while controls are many and weights even. Otherwise the degrees of freedom follow
        Satterthwaite's rule on the effective numbers, and the further loss of variance is restored.
        """
        n_compared = treatment_groups(study).n_compared
        max_df = n_compared - 1.0 if 1 < n_compared < MIN_CLUSTERS else np.inf
        within = pools(study)
        if within is not None:
            return np.minimum(_df_within_strata(sizes, within), max_df), 1.0

        n_treated = np.maximum(sizes.effective, 1.5)
        n_others = np.maximum(sizes.effective_others, 1.5)
        treated_share, other_share = _variance_shares(sizes)
        inverse_df = treated_share**2 / (n_treated - 1.0) + other_share**2 / (n_others - 1.0)
        df = 1.0 / np.maximum(inverse_df, 1e-300)

        # The share of the variance that resampling finds here, and with equal clusters.
        recovered = np.maximum(1.0 - treated_share / n_treated - other_share / n_others, 1e-300)
        recovered_if_equal = 1.0 - 1.0 / np.maximum(sizes.n_treated, 1.0)
        factor = np.sqrt(np.maximum(recovered_if_equal / recovered, 1.0))
        # The jackknife has no such loss.
        factor = np.where((df < sizes.n_treated - 1.0) & (self.kind == "bootstrap"), factor, 1.0)
        usual_df = np.minimum(sizes.n_treated - 1.0, max_df)
        return widen(usual_df, np.maximum(df, 1.0), factor, margin=1.01)

    def deviations(self, draws: Draws, estimand: Estimand) -> tuple[Floats, Floats]:
        df, factor = self._df(estimand.study, estimand.sizes)
        values = deviations(self.kind, estimand.averages.of(draws.effects, draws.counts))
        return relative_to(values * factor, estimand.reference), df


@dataclass(frozen=True)
class Bootstrap(_Resampling):
    """The paper's Algorithm 3: treated and other clusters are drawn separately, with replacement.

    Under strata each pool is drawn from by itself. Pools can be small, and n draws from n find
    only (n − 1) / n of their variance, so there is one draw fewer (McCarthy and Snowden, 1985).
    """

    kind: ClassVar[str] = "bootstrap"
    size: int
    seed: int

    @classmethod
    def of(cls, study: Study, options: InferenceOptions, traits: Traits) -> Self:
        return cls(options.n_draws, options.seed)

    def resamples(self, study: Study, index: int) -> list[Resample]:
        groups = treatment_groups(study)
        # Each kind of draw has a stream of its own, and each draw a seed: workers need no order.
        rng = np.random.default_rng([self.seed, 4, index])
        within = pools(study)
        if within is not None:
            parts = within.controls + within.treated
            drawn = np.concatenate([rng.choice(part, max(len(part) - 1, 1)) for part in parts])
            times = np.bincount(drawn, minlength=groups.total)
            return _with_counts(study, times[within.block].astype(float))
        parts = [groups.treated, groups.others]
        if len(groups.others) == 1 and len(groups.treated) > 1:  # alone, it would be in every draw
            parts = [np.arange(groups.total)]
        drawn = np.concatenate(
            [part[(rng.random(len(part)) * len(part)).astype(int)] for part in parts]
        )
        return _with_counts(study, np.bincount(drawn, minlength=groups.total).astype(float))


@dataclass(frozen=True)
class KeyedBootstrap(Bootstrap):
    """The Bayesian bootstrap (Rubin, 1981), which pairs fits that share only some clusters.

    `keys` places each cluster among those of all the fits. Its weight in a draw depends on that
    place alone, and not on which other clusters a fit has, or on their treatment.
    """

    keys: tuple[int, ...] = ()

    def resamples(self, study: Study, index: int) -> list[Resample]:
        weights = np.random.default_rng([self.seed, 11, index]).exponential(size=max(self.keys) + 1)
        return _with_counts(study, weights[list(self.keys)])


def _blocks(study: Study) -> Positions:
    """Number the blocks of clusters that the jackknife leaves out together."""
    within = pools(study)
    block = np.arange(treatment_groups(study).total) if within is None else within.block
    return np.unique(block, return_inverse=True)[1]


@dataclass(frozen=True)
class Jackknife(_Resampling):
    """Each cluster is left out once. A stratum with one control goes as a whole."""

    kind: ClassVar[str] = "jackknife"
    size: int

    @classmethod
    def of(cls, study: Study, options: InferenceOptions, traits: Traits) -> Self:
        return cls(int(_blocks(study).max()) + 1)

    def resamples(self, study: Study, index: int) -> list[Resample]:
        return _with_counts(study, (_blocks(study) != index).astype(float))
