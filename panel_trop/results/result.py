"""The result that every estimator returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panel_trop.aliases import Floats
from panel_trop.checks import backdating, leave_one_out
from panel_trop.checks import leads as lead_tests
from panel_trop.checks.leads import CarryoverTest, EquivalenceTest, PretrendTest
from panel_trop.checks.placebo_tests import PlaceboTest, placebo_test
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.trop import lambdas_of
from panel_trop.exceptions import PanelTropWarning, require
from panel_trop.fitting.fit import Fit
from panel_trop.presentation import plots
from panel_trop.presentation.report import Report, report
from panel_trop.presentation.summary import (
    STAT_LABELS,
    default_stats,
    fixed_effects,
    n_observations,
    summarise,
    table_stat,
    to_linearmodels,
)
from panel_trop.presentation.table import Summary
from panel_trop.results.panel import Panel
from panel_trop.runtime.limits import limited
from panel_trop.storage import export
from panel_trop.storage.fits import write
from panel_trop.tidy import effects, event_study, lift
from panel_trop.tidy import weights as diagnostics
from panel_trop.tidy.contrasts import arm_of, parameters
from panel_trop.tidy.effects import By
from panel_trop.tidy.event_study import EventOptions
from panel_trop.tidy.per import per
from panel_trop.tidy.plot_data import plot_data
from panel_trop.tidy.weights import Weights, balance, donors, weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished fit. It cannot be changed, and reading an attribute never refits.

    Methods that need more draws run them once and keep them. A pickle is for the version
    that wrote it; `save` is for keeping.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import panel_trop as pt
    >>> result = pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> round(result.att, 2)
    -19.89
    """

    _fit: Fit

    def _column(self, column: str, name: str) -> pd.Series:
        return self.tidy()[column].rename(name).rename_axis(None)

    @property
    def att(self) -> float:
        """The average effect on the treated (ATT), over all arms. Under a dose, per unit of it."""
        return self._fit.att

    @property
    def params(self) -> pd.Series:
        """The average effect, or that of each arm; then the covariates' coefficients."""
        return self._column("estimate", "parameter")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`; NaN where the kind of inference does not give it."""
        index = self.params.index
        return pd.DataFrame(self._fit.parameters[1].matrix, index, index, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._column("std_error", "std_error")

    @property
    def tstats(self) -> pd.Series:
        """`params` over `std_errors`."""
        return self._column("tstat", "tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the same t distribution as `conf_int`."""
        return self._column("pvalue", "pvalue")

    def conf_int(self, level: float = 0.95, *, alternative: str = "two-sided") -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``.

        With ``alternative="greater"`` or ``"less"``, one end is infinite.

        Examples
        --------
        >>> result.conf_int(0.9).loc["treated"].round(1).to_dict()
        {'lower': -33.9, 'upper': -5.9}
        """
        return self.tidy(level, alternative=alternative)[["lower", "upper"]].rename_axis(None)

    def tidy(self, level: float = 0.95, *, alternative: str = "two-sided") -> pd.DataFrame:
        """Return ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower`` and ``upper``.

        ``alternative="greater"`` or ``"less"`` makes the tests and the intervals one-sided.

        Examples
        --------
        >>> result.tidy().loc["treated", ["estimate", "std_error"]].round(2).to_dict()
        {'estimate': -19.89, 'std_error': 8.26}
        """
        return parameters(self._fit, level, alternative)

    def arm(self, name: str) -> Result:
        """Return one arm of ``arms(...)`` as a result of its own, with every check and plot.

        Its estimate and interval are that arm's row here. Nothing is fitted again.

        Examples
        --------
        >>> import panel_trop as pt
        >>> rule = "arms(treated, nearby=I((state == 'Nevada') & (year >= 1989)))"
        >>> both = pt.did(f"packs ~ {rule} | state + year", pt.datasets.load_prop99())
        >>> round(both.arm("nearby").att, 1)
        -39.3
        """
        return Result(arm_of(self._fit, name))

    @property
    def nobs(self) -> int:
        """The number of cells used, treated and untreated."""
        return n_observations(self._fit)

    @property
    def summary(self) -> Summary:
        """The summary table, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""
        return summarise(self._fit, self.tidy())

    @property
    def cov_type(self) -> str:
        """The kind of inference that was used; never ``"auto"``."""
        return self._fit.variance.kind

    @property
    def lambdas(self) -> Lambdas:
        """``.time``, ``.unit`` and ``.nn``. NaN for an estimator that has none."""
        return lambdas_of(self._fit.estimator) or Lambdas(np.nan, np.nan, np.nan)

    @property
    def tuning(self) -> pd.DataFrame:
        """Each candidate tried, with its mean squared error: NaN if it was dropped early."""
        return self._fit.tuning_table()

    @property
    def converged(self) -> bool:
        """Whether every solve behind the estimate was certified optimal."""
        return self.duality_gap < np.inf

    @property
    def duality_gap(self) -> float:
        """A bound on the worst relative duality gap; inf if a solve was not certified."""
        return self._fit.estimate.gap

    @property
    def cell_effects(self) -> pd.Series:
        """The effect in each treated cell, indexed by (unit, period)."""
        return effects.cell_effects(self._fit)

    @property
    def draws(self) -> Floats:
        """The ATT in each bootstrap or placebo replication; NaN in one that failed."""
        return self._fit.covariance.draws.copy()

    @property
    def warnings(self) -> tuple[PanelTropWarning, ...]:
        """The warnings that the fit gave."""
        return self._fit.notices

    @property
    def panel(self) -> Panel:
        """The panel that was fitted."""
        return Panel(self._fit.panel)

    def to_xarray(self) -> xr.Dataset:
        """Return ``observed``, ``counterfactual``, ``effect`` and ``treated``, for netCDF.

        The dimensions are ``unit`` and ``time``. On a treated unit's untreated cells,
        ``counterfactual`` is the in-sample fit of its nearest treated cell's problem. With arms
        there is also ``arm``, and under a dose ``dose``.

        Examples
        --------
        >>> dict(result.to_xarray()["counterfactual"].sizes)
        {'unit': 39, 'time': 31}
        """
        return export.to_xarray(self._fit)

    def effects(
        self,
        by: By = "event_time",
        *,
        cumulative: bool | str = False,
        level: float = 0.95,
        relative_to: Hashable = None,
        controls: str = "own",
    ) -> pd.DataFrame:
        """Return the average effect in each group of treated cells.

        Parameters
        ----------
        by : {"event_time", "period", "cohort", "unit", "arm", "dose"}, a column, or a list of these
            Event time counts periods since the unit's first treatment. The keywords
            come before columns of the same name. Under ``dose(x)``, "dose" gives the response, in
            five bins if there are over ten values. Effects are always in the outcome's units.
        cumulative : bool or "total"
            Sum over time: a running sum by event time or period, and otherwise each group's sum
            over its periods. With True it is per treated unit. With ``"total"`` it is over all
            of them, with no weights, as the total of `lift` is. A fit with ``weights``
            has no total.
        level : float
            Of the intervals.
        relative_to : label, optional
            Subtract this group's effect from each, with intervals from the same draws.
        controls : {"own", "all"}
            Where controls have a column's trait too, "own" compares each group with its own, in a
            refit at the same λ. A group with under three, or whose treated units change group, is
            compared with all. "all" splits the fit's own effects, so that the groups add up.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``pvalue``, ``n_cells`` and
            ``weight``, the group's share of `att`. ``attrs["cov_type"]`` names each row's kind
            of inference: a group with too few treated units gets the studentized placebo.
            If `by` has a column of the data, ``controls`` says which comparison each row uses.
            Under a dose there is also ``mean_dose``.

        Examples
        --------
        >>> result.effects("period")["estimate"].head(3).round(1).to_dict()
        {1989: -4.4, 1990: -5.5, 1991: -14.2}
        """
        return effects.effects(self._fit, by, cumulative, level, relative_to, controls)

    def event_study(
        self,
        leads: int = 5,
        *,
        level: float = 0.95,
        reference: int | None = None,
        window: tuple[int, int] | None = None,
        balanced: bool = False,
        average: bool = False,
    ) -> pd.DataFrame:
        """Return `effects` by event time, after up to `leads` earlier rows on the same baseline.

        Parameters
        ----------
        leads : int
            The periods before treatment that are hidden and predicted. Those masked for
            anticipation have no row; if all the leads are, earlier ones serve.
        level : float
            Of the intervals and the band.
        reference : int, optional
            Subtract the estimate at this event time from each, as a regression that omits it does.
        window : (int, int), optional
            The first and the last event time. It takes the place of `leads`.
        balanced : bool
            Keep only the treated units that are seen at every event time of the table.
        average : bool
            Return the rows ``before`` and ``after``: plain means over the event times below zero
            and from zero on, without the reference.

        Returns
        -------
        DataFrame
            The columns of `effects`. ``band_lower`` and ``band_upper`` cover all the rows at once.
            A lead's ``weight`` is 0. With arms, the index is (arm, event time), and each arm has a
            band of its own.

        Examples
        --------
        >>> result.event_study(window=(-2, 0), reference=-1)["estimate"].round(1).to_dict()
        {-2: 3.6, -1: 0.0, 0: -3.7}
        >>> result.event_study(window=(0, 5), average=True)["estimate"].round(1).to_dict()
        {'after': -13.2}
        """
        events = EventOptions.of(reference, window, balanced, average)
        return event_study.event_study(self._fit, leads, level, events)

    def pretrend_test(self, leads: int = 5) -> PretrendTest:
        """Test for pre-trends: that all the leads, predicted from earlier periods, are zero.

        Examples
        --------
        >>> round(result.pretrend_test().pvalue, 2)
        0.98
        """
        return lead_tests.pretrend_test(self._fit, leads)

    def lift(
        self,
        level: float = 0.95,
        *,
        log: bool | None = None,
        by: By = None,
        controls: str = "own",
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Return the rows ``average``, ``total`` and ``percent``, with the columns of `tidy`.

        ``total`` sums the treated cells' effects, with no weights. ``percent`` is the average
        effect over the average counterfactual; NaN if that may be zero or negative. If the
        outcome is a logarithm, both are about the quantity behind it, and the total is its observed
        sum less the predicted one, with Duan's smearing factor. Both are NaN, with the reason in
        ``attrs["notes"]``, for any other transformation, for ``log1p`` of small values, and for a
        column that seems to hold logarithms until `log` says whether it does. Under ``weights``
        the total is NaN, since the effect is a weighted mean.

        With `by` and `controls`, as in `effects`, each group has the three rows. The groups' totals
        add up to the whole under ``controls="all"``. `alternative` is as in `tidy`.

        Examples
        --------
        >>> result.lift()["estimate"].round(1).to_dict()
        {'average': -19.9, 'total': -238.7, 'percent': -24.8}
        """
        return lift.lift(self._fit, level, log, by, alternative, controls)

    def per(
        self,
        cost: Any,
        level: float = 0.95,
        *,
        by: By = None,
        controls: str = "own",
        baseline: str | None = None,
        alternative: str = "two-sided",
        log: bool | None = None,
    ) -> pd.DataFrame:
        """Return the rows ``total``, ``cost``, ``effect_per_cost`` and ``cost_per_effect``.

        A fit with ``weights`` has no total, and is refused.

        Parameters
        ----------
        cost : column name, number or dict
            A column of money or dose is summed over the treated cells. A number is the whole
            cost, and a dict gives that of each group or arm. Such a bill has no return if treated
            cells have no estimate, or are means of rows.
        level, by, controls, log
            As in `lift`.
        baseline : "predict", optional
            Count only the extra cost, estimated as the outcome is and on the same draws. It is
            negative where spending was turned off.
        alternative : {"two-sided", "greater", "less"}
            The direction of the effect. The ratios' intervals follow from it.

        Returns
        -------
        DataFrame
            The columns of `tidy`. The ratios have Fieller's intervals. Where the denominator
            may be zero their ends are infinite, and ``attrs["notes"]`` says so.

        Examples
        --------
        >>> result.per(100)["estimate"].round(2).tail(2).to_dict()
        {'effect_per_cost': -2.39, 'cost_per_effect': -0.42}
        """
        return per(self._fit, cost, level, by, baseline, alternative, log, controls)

    def balance(self, columns: Hashable | Iterable[Hashable] | None = None) -> pd.DataFrame:
        """Return columns' means before treatment: ``treated``, ``donors`` and ``controls``.

        The donors have the weights of `donors`, and the controls equal ones. Each cohort is
        compared over its own earlier periods. The two ``std_diff`` columns divide the gaps by the
        standard deviation of all the units' means. The default is the outcome and the covariates.

        Examples
        --------
        >>> result.balance().loc["packs", ["treated", "controls"]].round(1).to_dict()
        {'treated': 116.2, 'controls': 130.6}
        """
        return balance(self._fit, columns)

    def placebo_test(
        self, statistic: str = "average", *, over: str = "units", alternative: str = "two-sided"
    ) -> PlaceboTest:
        """Rank the estimate among those that are found where there was no treatment.

        Parameters
        ----------
        statistic : {"average", "rmspe_ratio"}
            The average effect, or the ratio of the root mean squared gaps after and before
            treatment, which makes allowance for units that are hard to predict.
        over : {"units", "time"}
            Give the treated paths to controls, or to the treated units at each earlier start.
        alternative : {"two-sided", "greater", "less"}
            Rank the average by its size, or in one direction.

        Examples
        --------
        >>> round(result.placebo_test("rmspe_ratio").pvalue, 3)
        0.026
        """
        return placebo_test(self._fit, statistic, over, alternative)

    def leave_one_out(self) -> pd.DataFrame:
        """Return the ``estimate`` without each control, and its ``change``, largest first.

        With ``cluster``, each cluster that has a control is left out whole. Only the 50 of most
        influence, which is weight times error, are tried. One that holds all the controls of a
        stratum is not, since the stratum's treated units would have no comparison.

        Examples
        --------
        >>> result.leave_one_out()["change"].head(2).round(1).to_dict()
        {'Rhode Island': -0.6, 'Connecticut': -0.5}
        """
        return leave_one_out.leave_one_out(self._fit)

    @limited
    def backdate(self, periods: int) -> Result:
        """Fit again with each first treatment moved `periods` earlier, and the real one masked.

        The effect should be zero.

        Examples
        --------
        >>> round(result.backdate(5).att, 1)
        -2.0
        """
        return Result(backdating.backdate(self._fit, periods))

    def equivalence_test(self, leads: int = 5, margin: float | None = None) -> EquivalenceTest:
        """Test that every lead is within `margin` of zero. A small p-value says that they are.

        The default margin is 0.36 standard deviations of the two-way fixed-effects residual, or
        the size of the effect if that is less.

        Examples
        --------
        >>> round(result.equivalence_test(margin=10).pvalue, 2)
        0.35
        """
        return lead_tests.equivalence_test(self._fit, leads, margin)

    @limited
    def bias_bounds(
        self, multiples: float | Iterable[float] = (0, 0.5, 1, 2), *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return ``lower`` and ``upper`` if the bias may be some multiple of a backdated estimate.

        ``attrs["breakdown"]`` is the multiple at which zero enters. ``attrs["backdated"]`` is
        the bias at a multiple of one: the estimate ``attrs["periods"]`` earlier, times
        ``attrs["scale"]``, which is how much further a steady drift moves the real estimate. With
        several cohorts, each is backdated and scaled by itself, and these are averages. For
        synthetic control, the size of the mean gap before treatment is added, and is not scaled.

        Examples
        --------
        >>> result.bias_bounds(1).round(1).to_dict("list")
        {'lower': [-53.5], 'upper': [15.6]}
        """
        return backdating.bias_bounds(self._fit, multiples, level)

    @limited
    def carryover_test(self, periods: int = 3) -> CarryoverTest:
        """Hide the `periods` after each spell of treatment, and test their average effect.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> rule = "I((state == 'Iowa') & (year >= 1975) & (year < 1978))"
        >>> trial = pt.did(f"packs ~ {rule} | state + year", data.query("year < 1989"))
        >>> round(trial.carryover_test(periods=2).pvalue, 2)
        0.73
        """
        return lead_tests.carryover_test(self._fit, periods)

    def report(
        self,
        path: str | PathLike[str] | None = None,
        *,
        log: bool | None = None,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        sections: Iterable[str] | None = None,
        cost: Any = None,
        baseline: str | None = None,
        total: bool = False,
    ) -> Report:
        """Return one self-contained HTML page of the finding, its figures and its checks.

        It is text, and renders in a notebook. Its opening names any check that goes against the
        finding. The figures need the ``plot`` extra.

        Parameters
        ----------
        path : path, optional
            Where it is also written.
        log : bool, optional
            As in `lift`.
        title : str, optional
        labels : dict, optional
            What to call the outcome, the treatment, arms, units and the cost.
        sections : list of str, optional
            Which follow the opening, in order, such as ``["trajectory", "backdate"]``. Only these
            are run. An unknown name gets an error that lists them all.
        cost, baseline : optional
            As in `per`. The page then gives the return.
        total : bool
            Give the total effect too, for an outcome that adds up, as sales do and rates do not.
            A `cost`, or the section ``"cumulative"``, brings it as well.

        Examples
        --------
        >>> "<html" in result.report()
        True
        """
        return report(self._fit, path, log, title, labels, sections, cost, baseline, total)

    def donors(self) -> Weights:
        """Return the ``.unit`` and ``.time`` weights that the treated cells are compared with.

        They are those of the balancing form, averaged over the treated cells: on untreated units
        and on untreated periods, each summing to one. Plain synthetic control has no time weights.

        Examples
        --------
        >>> result.donors().unit.nlargest(2).round(3).to_dict()
        {'Montana': 0.045, 'Idaho': 0.042}
        """
        return donors(self._fit)

    def weights(self, unit: Hashable | None = None, period: Hashable | None = None) -> Weights:
        """Return the ``.unit`` and ``.time`` weights.

        Given both arguments, they are those of one treated cell, as they enter its loss.
        Otherwise each cell's are normalised, and averaged over the treated cells that match.

        Examples
        --------
        >>> result.weights("California", 1989).time.loc[1987:1989].round(3).to_dict()
        {1987: 0.041, 1988: 0.202, 1989: 1.0}
        """
        return weights(self._fit, unit, period)

    def diagnostics(self) -> pd.Series:
        """Return the weights' concentration and imbalance, the rank, and the fit.

        Examples
        --------
        >>> result.diagnostics()[["effective_units", "rank"]].round(1).to_dict()
        {'effective_units': 32.1, 'rank': 0.0}
        """
        return diagnostics.diagnostics(self._fit)

    def sensitivity(self, within: float = 0.1) -> pd.DataFrame:
        """Return the estimate at near-optimal λ, and with each component switched off.

        Near-optimal candidates score `within` this share of the best. With a component off,
        the λ that were tuned are tuned again.

        Examples
        --------
        >>> result.sensitivity()["estimate"].tail(2).round(1).to_dict()
        {'no low-rank term': -19.9, 'all off (DID)': -27.3}
        """
        return diagnostics.sensitivity(self._fit, within)

    def plot_data(
        self,
        kind: str = "trajectory",
        *,
        leads: int = 5,
        level: float = 0.95,
        in_sample: bool = False,
        reference: int | None = None,
        window: tuple[int, int] | None = None,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """Return the numbers behind `plot`, at every event time.

        Examples
        --------
        >>> result.plot_data("gap")["effect"].tail(2).round(1).to_dict()
        {1999: -28.4, 2000: -29.2}
        """
        events = EventOptions.of(reference, window, balanced)
        return plot_data(self._fit, kind, leads, level, in_sample, events)

    def plot(
        self,
        kind: str = "trajectory",
        ax: Axes | None = None,
        *,
        leads: int = 5,
        level: float = 0.95,
        in_sample: bool = False,
        reference: int | None = None,
        window: tuple[int, int] | None = None,
        balanced: bool = False,
        min_share: float = 0.25,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw a figure and return its Axes. Needs the ``plot`` extra.

        `kind` is ``"trajectory"``, ``"gap"``, ``"event_study"``, ``"weights"``, ``"placebo"``,
        ``"placebo_paths"``, ``"leave_one_out"``, ``"bias_bounds"``, ``"cumulative"``,
        ``"dose"`` or ``"tuning"``. For TROP and adaptive weights,
        periods before treatment are predicted one step ahead, unless
        `in_sample` is set. In a staggered design, event times with under `min_share` of the
        treated units are left out. `label` and `color` tell fits apart on one axis. `leads`,
        `reference`, `window` and `balanced` are as in `event_study`.

        Examples
        --------
        >>> ax = result.plot("gap")
        """
        require("matplotlib", "plot")
        events = EventOptions.of(reference, window, balanced)
        data = plot_data(self._fit, kind, leads, level, in_sample, events)
        return plots.draw(self._fit, kind, data, ax, level, min_share, label=label, color=color)

    def save(self, path: str | PathLike[str], *, keep: Hashable | Iterable[Hashable] = ()) -> None:
        """Write one netCDF file, which `load` opens in this and every later version.

        It holds no column that the formula or the options did not use, unless `keep` names it.

        Examples
        --------
        >>> import tempfile, panel_trop as pt
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/fit.nc")
        ...     pt.load(f"{folder}/fit.nc").att == result.att
        True
        """
        write(self._fit, path, keep)

    def to_linearmodels(self) -> Any:
        """Return an object that ``linearmodels.panel.compare`` accepts.

        Examples
        --------
        >>> from linearmodels.panel import compare
        >>> compare({"TROP": result.to_linearmodels()}).params.round(2).to_dict()
        {'TROP': {'treated': -19.89}}
        """
        return to_linearmodels(self._fit, self.tidy())

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.panel.outcome_name

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(fixed_effects(self._fit))

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": self._fit.variance.options.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STAT_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return default_stats(self._fit)

    def __maketables_stat__(self, key: str) -> Any:
        return table_stat(self._fit, key)

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()
