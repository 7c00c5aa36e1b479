"""A simulation design, calibrated to the user's panel."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.tables.values import read_treatment
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Choices, build_study
from panel_trop.exceptions import PanelError, emit
from panel_trop.fitting.request import Data
from panel_trop.results.panel import Panel
from panel_trop.runtime.arguments import RunOptions, check_choice, check_integer, check_names
from panel_trop.runtime.limits import MAX_CELLS, limited
from panel_trop.simulation.monte_carlo import Specs, StudyOptions, run_study
from panel_trop.simulation.processes import (
    KINDS,
    FactorModel,
    FactorModelProcess,
    PanelLabels,
    fit_assignment,
    fit_factor_model,
    plain_panel,
    standardise,
    treated_paths,
)
from panel_trop.simulation.study_results import StudyResult, SweepResult


@dataclass(frozen=True)
class DesignOptions:
    """See `calibrate`."""

    assignment: str | None = None
    policy: Hashable | None = None
    n_treated: int | None = None
    n_post: int | None = None
    n_controls: int | None = None
    n_pre: int | None = None
    rank: int = 4
    autocorrelation: bool = True
    interactive: bool = True
    additive: bool = True
    effect: float = 0.0
    effect_shape: str = "constant"

    def __post_init__(self) -> None:
        if self.assignment is not None:
            check_choice("assignment", self.assignment, KINDS)
        check_choice("effect_shape", self.effect_shape, ("constant", "growing"))
        for name in ("n_controls", "n_pre", "rank"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if not isinstance(self.effect, Real) or not math.isfinite(self.effect):
            raise PanelError(f"effect must be a number of standard deviations: {self.effect!r}.")


DESIGN_OPTIONS = tuple(field.name for field in fields(DesignOptions))


def _flagged(panel: PanelData, sample: Sample, policy: Hashable | None, kind: str) -> Mask:
    """Flag the units on which assignment is modelled: those with the policy, or the treated."""
    flagged: Mask = sample.targets.sum(axis=1) > 0
    if policy is not None:
        source = panel.source
        values = read_treatment(str(policy), source.column(policy), source.where, [])
        flagged = source.flags(values == 1.0)[sample.rows].sum(axis=1) > 0
    if kind != "random" and not (flagged.any() and (kind == "actual" or not flagged.all())):
        raise PanelError(
            f"assignment={kind!r} needs some units, but not all, to be flagged: by a treatment "
            "in the formula, or by a binary column named in policy=."
        )
    return flagged


def _shut_down(model: FactorModel, options: DesignOptions) -> FactorModel:
    """Return the model without the components that the options switch off."""
    return replace(
        model,
        additive=model.additive if options.additive else np.zeros_like(model.additive),
        interactive=model.interactive if options.interactive else np.zeros_like(model.interactive),
        ar=model.ar if options.autocorrelation else (0.0, 0.0),
    )


def _process(panel: PanelData, sample: Sample, options: DesignOptions) -> FactorModelProcess:
    """Fit the outcome model and the assignment model, and size the panels as the options ask."""
    outcome, scale = standardise(sample)
    if options.rank >= min(outcome.shape):
        raise PanelError(
            f"A model of rank {options.rank} leaves no noise in a panel of {outcome.shape[0]} "
            f"units and {outcome.shape[1]} periods. Pass a smaller rank."
        )
    model = fit_factor_model(outcome, sample.untreated, options.rank)
    kind = options.assignment or ("random" if options.policy is None else "logistic")
    flagged = _flagged(panel, sample, options.policy, kind)
    n_treated = (
        int(flagged.sum()) if kind == "actual" and not options.n_treated else options.n_treated
    )
    paths = treated_paths(panel, sample, n_treated, options.n_post)
    before = int(paths.any(axis=0).argmax())
    spare = len(outcome) - len(paths)
    limits = {
        "n_treated": (len(paths), int(flagged.sum()) if kind == "actual" else len(outcome) - 1),
        "n_controls": (options.n_controls or 0, spare),
        "n_pre": (options.n_pre or 0, before),
    }
    for name, (asked, most) in limits.items():
        if asked > most and (name != "n_treated" or options.n_treated):
            raise PanelError(f"{name}={asked} is more than the {most} that this panel allows.")
    known = np.where(sample.untreated, outcome, model.additive + model.interactive)
    assignment = fit_assignment(kind, flagged, model.loadings, known[:, : max(before, 1)])
    first = before - (options.n_pre or before)
    return FactorModelProcess(
        _shut_down(model, options),
        assignment,
        sample.untreated | sample.treated,
        sample.rows,
        paths[:, first:],
        options.n_controls,
        float(options.effect),
        options.effect_shape == "growing",
        PanelLabels(panel.units, panel.periods[first:]),
        scale,
        sample.grid and sample.grid[first:],
    )


class Design:
    """A data-generating process, made by `calibrate`. Its outcome is standardised."""

    def __init__(self, panel: PanelData, sample: Sample, options: DesignOptions) -> None:
        self._panel = panel
        self._sample = sample
        self._options = options
        self._process = _process(panel, sample, options)

    @property
    def scale(self) -> float:
        """The standard deviation of the real outcome, which is the design's unit."""
        return self._process.scale

    def describe(self) -> pd.Series:
        """Return the root mean square of each part, and the noise's AR(2) coefficients."""
        model = self._process.model
        sizes = [np.sqrt(np.mean(part**2)) for part in (model.additive, model.interactive)]
        names = ["additive", "interactive", "noise", "ar1", "ar2"]
        return pd.Series([*sizes, model.noise, *model.ar], names, name=self._panel.outcome_name)

    def draw(self, seed: int = 0) -> pd.DataFrame:
        """Return one panel, with the columns ``unit``, ``time``, ``y`` and ``treated``."""
        return self._process.labels.frame(
            self._process.draw((check_integer("seed", seed, 0), 2))[0]
        )

    @limited
    def replace(self, **options: Any) -> Design:
        """Return the design with some options of `calibrate` changed."""
        check_names("replace", options, DESIGN_OPTIONS)
        return Design(self._panel, self._sample, replace(self._options, **options))

    @limited
    def run(
        self,
        reps: int = 500,
        estimators: Specs = None,
        *,
        retune: bool = False,
        coverage: bool = False,
        inference_reps: int = 100,
        seed: int = 0,
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
    ) -> StudyResult:
        """Compare estimators on the same draws.

        Parameters
        ----------
        reps : int
            The number of panels.
        estimators : list, or dict by row name
            The default is ``"trop"``, ``"sdid"``, ``"sc"``, ``"did"``, ``"mc"`` and ``"difp"``.
            Other names are ``"adaptive"``, ``"local"``, ``"pooled"``, ``"joint"``, ``"no_time"``,
            ``"no_unit"``, ``"no_low_rank"``, ``"time_only"`` and ``"unit_only"``. A dict gives
            TROP's ``method``, λ and tuning options, in the design's standardised units. A callable
            takes a table like that of `draw`, and returns a number or an object with ``.att``.
        retune : bool
            Tune in every draw, instead of once on three separate draws.
        coverage : bool
            Also compute each default 95% interval, from `inference_reps` draws.
        seed, n_jobs, progress
            As in `TROP.fit`.
        """
        intervals = inference_reps if coverage else None
        how = RunOptions(n_jobs, progress)
        return run_study(
            self._process, StudyOptions(reps, estimators, retune, intervals, seed, how)
        )

    @limited
    def sweep(self, option: str, values: Iterable[Any], **run_options: Any) -> SweepResult:
        """Call `run` at each value of one option of `calibrate`, such as ``"n_controls"``."""
        check_choice("option", option, DESIGN_OPTIONS)
        designs = {value: self.replace(**{option: value}) for value in values}
        if not designs:
            raise PanelError("A sweep needs at least one value.")
        tables = {value: design.run(**run_options).table for value, design in designs.items()}
        return SweepResult(pd.concat(tables, names=[option]))

    def __repr__(self) -> str:
        process = self._process
        shape = f"{len(process.paths)} treated units, {process.assignment.kind} assignment"
        return f"Design: {shape}\n{self.describe().round(3).to_string()}"


@limited
def calibrate(
    formula: str | Panel,
    data: Data = None,
    *,
    strict: bool = True,
    max_cells: int = MAX_CELLS,
    **options: Any,
) -> Design:
    """Fit the paper's data-generating process to a panel's untreated cells.

    The standardised outcome, net of covariates, is split into a low-rank signal and AR(2)
    noise. Simulated panels have the real panel's missing cells.

    Parameters
    ----------
    formula, data, strict
        As in `trop`. With ``~ 1`` there is no real treatment, and every cell is used.
    **options
        ``assignment``: ``"random"``, ``"logistic"`` (on the unit factors; the default when
        ``policy`` is given), ``"synthetic"`` (by synthetic-control weights) or ``"actual"``.

        ``policy``: a binary column that flags the units on which the assignment is modelled.
        The default is the treated units.

        ``n_treated``, ``n_post``: a block at the end of the panel. The default is the real
        treated paths, or with ``~ 1`` a quarter of the units and of the periods, at most ten.

        ``n_controls``, ``n_pre``: keep only this many controls, drawn anew each time, or only
        this many periods before treatment.

        ``rank``: of the signal, 4 by default.

        ``autocorrelation``, ``interactive``, ``additive``: False shuts that part down.

        ``effect``, ``effect_shape``: a planted effect in standard deviations, either
        ``"constant"`` or ``"growing"`` from zero to that size.

    Examples
    --------
    >>> import panel_trop as pt
    >>> design = pt.calibrate("log_wage ~ 1 | state + year", pt.datasets.load_cps(),
    ...                       policy="min_wage", n_treated=10, n_post=10)
    >>> round(float(design.describe()["noise"]), 3)
    0.098
    """
    check_names("calibrate", options, DESIGN_OPTIONS)
    panel = plain_panel("A simulation", formula, data, max_cells, strict)
    study = build_study(panel, Choices())
    emit(study.notices)
    return Design(panel, study.sample, DesignOptions(**options))


@limited
def simulate(formula: str | Panel, data: Data = None, **options: Any) -> StudyResult:
    """Call `calibrate` and then `Design.run`, with the options of either.

    By default the real treated paths are given to random units.

    Examples
    --------
    >>> import panel_trop as pt
    >>> study = pt.simulate("packs ~ treated | state + year", pt.datasets.load_prop99(),
    ...                     reps=50, estimators=["did", "sdid"])
    >>> study.table["rmse"].idxmin()
    'sdid'
    """
    of_design = {k: v for k, v in options.items() if k in (*DESIGN_OPTIONS, "strict", "max_cells")}
    of_run = {k: v for k, v in options.items() if k not in of_design}
    return calibrate(formula, data, **of_design).run(**of_run)
