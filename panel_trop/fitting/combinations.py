"""Fit every combination of outcome, covariates, sample and estimator, as `fit_many` asks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeAlias

from formulaic.parser.types import Term

from panel_trop.data.formula.roles import is_column, parse
from panel_trop.data.formula.steps import expand, stepwise
from panel_trop.data.panel_data import PanelData
from panel_trop.data.reading import source_of
from panel_trop.data.splitting import split_table
from panel_trop.estimators.ordering import DrawOrder
from panel_trop.estimators.study import Choices
from panel_trop.exceptions import (
    FormulaError,
    PanelError,
    PanelTropWarning,
    counted,
    emit,
    label,
    listed,
    settle,
)
from panel_trop.fitting import pipeline
from panel_trop.fitting.catalogue import read_specification
from panel_trop.fitting.fit import Fit, Fits, Key
from panel_trop.fitting.request import Data, PanelReader, check_draws, request_of
from panel_trop.runtime.arguments import check_integer, check_names
from panel_trop.runtime.limits import FITS
from panel_trop.runtime.progress import Progress, part_of

Estimators: TypeAlias = str | Iterable[str] | Mapping[str, str | Mapping[str, Any]]
Accepted: TypeAlias = Mapping[str, Sequence[str]]  # each estimator's options, by its name
Settings: TypeAlias = dict[str, tuple[PanelReader, pipeline.Request]]  # by the estimator's title
Job: TypeAlias = tuple[PanelData, pipeline.Request]

_TUNED_FIT = 10.0  # a tuned fit's share of the progress bar, where another fit's is 1
_MOST_NAMED = 3  # fits in one warning
_REMEDY = "To make it faster, stop it and use fewer fits or fewer reps."


def _estimator(title: str, given: Any, accepted: Accepted) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of one entry of `estimators`."""
    name, own = read_specification({} if given is None else given, default=title)
    check_names(name, own, accepted[name])
    return name, own


def _settings(estimators: Estimators, options: Mapping[str, Any], accepted: Accepted) -> Settings:
    """Check each estimator's options: its own, and those of the call that it takes."""
    is_one = isinstance(estimators, str) or not isinstance(estimators, Iterable)
    titles: list[Any] = [estimators] if is_one else list(estimators)
    if not titles or not all(isinstance(title, str) for title in titles):
        raise PanelError(
            'estimators must be names, such as ["trop", "sdid"], or a dict of names to options, '
            f"not {estimators!r}."
        )
    entries = estimators if isinstance(estimators, Mapping) else dict.fromkeys(titles)
    chosen = {title: _estimator(title, given, accepted) for title, given in entries.items()}
    for option in options:
        if not any(option in accepted[name] for name, _ in chosen.values()):
            takers = [name for name, known in accepted.items() if option in known]
            raise TypeError(
                f"{option!r} is an option of {listed(takers)}, but the estimators are "
                f"{listed(dict.fromkeys(name for name, _ in chosen.values()))}."
            )
    settings = {}
    for title, (name, own) in chosen.items():
        taken = {key: value for key, value in options.items() if key in accepted[name]} | own
        try:
            settings[title] = PanelReader.of(taken), request_of(name, taken)
        except PanelError as error:
            raise PanelError(f"For {title!r}: {error}") from None
    return settings


def _joined(terms: Iterable[Term]) -> str:
    """Write covariates as in a key. A column's name needs backticks only if it has a plus."""
    return " + ".join(
        ":".join(f"`{f.expr}`" if is_column(f) and "+" in f.expr else f.expr for f in term.factors)
        for term in terms
    )


def _formulas(formula: str | PanelData) -> dict[tuple[str, str], str | PanelData]:
    """Return each formula under its outcome and its covariates."""
    if isinstance(formula, PanelData):
        return {(formula.outcome_name, " + ".join(formula.covariates)): formula}
    roles = {one: parse(one) for one in expand(formula)}
    return {(role.outcome.expr, _joined(role.covariates)): one for one, role in roles.items()}


def _samples(
    formula: str | PanelData, data: Data, split: Hashable | None, readers: Sequence[PanelReader]
) -> dict[PanelReader, dict[Hashable, Data]]:
    """Return the data of each sample, for each estimator's way to read them. Counts the fits."""
    count = stepwise(formula)[0] if isinstance(formula, str) else 1
    FITS.check(count * len(readers), "The formula, with each estimator,")
    if isinstance(formula, PanelData) or data is None or isinstance(data, PanelData):
        if split is not None:
            raise PanelError("split needs a formula with its data, and not a Panel.")
        return {reader: {None: data} for reader in readers}
    first = next(stepwise(formula)[1])
    roles = parse(first)
    max_cells = max(check_integer("max_cells", reader.max_cells, 1) for reader in readers)
    table = split_table(data, roles.index, split, max_cells, count * len(readers))
    samples = {}
    for reader in dict.fromkeys(readers):
        settle(table.notices, reader.strict)
        if reader.aggregation.absent == "zero":
            whole = source_of(first, roles, table.frame, reader.max_cells, reader.aggregation)
            samples[reader] = table.on_one_grid(whole)
        else:
            samples[reader] = table.frames()
    emit(table.notices)
    return samples


def _panels(
    formula: str | PanelData, samples: dict[Hashable, Data], reader: PanelReader
) -> dict[Hashable, PanelData | Exception]:
    """Read one formula on each sample. If it makes sense on none, the call is at fault.

    A sample is replaced by its source, so that the next formula need not place the rows again.
    """
    panels: dict[Hashable, PanelData | Exception] = {}
    for sample, data in samples.items():
        try:
            panels[sample] = panel = reader.panel(formula, data)
            pipeline.require_treatment(panel)
            samples[sample] = data if isinstance(formula, PanelData) else panel.source
        except (PanelError, FormulaError) as error:
            panels[sample] = error
    errors = [error for error in panels.values() if isinstance(error, FormulaError)]
    if len(errors) == len(panels):
        if None not in samples and errors[0].__cause__:  # the user's own code failed
            errors[0].add_note("split cuts only the data, so make any other array a column.")
        raise errors[0]
    return panels


def _check_columns(panel: PanelData, choices: Choices) -> None:
    """Refuse a column that the data lack now, and not when its fit's turn comes."""
    for _, name in choices.columns:
        panel.source.column(name)


def _run(jobs: Mapping[Key, Job], show: bool | str) -> dict[Key, Fit | Exception]:
    """Fit one after another, each on all the workers, so that few large fits are quick too."""
    leaders: list[DrawOrder] = []
    requests = [replace(request, leaders=leaders) for _, request in jobs.values()]
    shares = [_TUNED_FIT if request.estimator.traits.tunable else 1.0 for request in requests]
    outcomes: dict[Key, Fit | Exception] = {}
    with closing(Progress(show, _REMEDY)) as progress:
        progress.stage(counted(len(jobs), "fit"), sum(shares))
        for (key, (panel, _)), request, share in zip(jobs.items(), requests, shares, strict=True):
            with part_of(progress, share):
                try:
                    outcomes[key] = pipeline.run(panel, request, say=lambda _: None)
                except Exception as error:  # even one from the user's own distance function
                    outcomes[key] = error
    return outcomes


def _reason(error: Exception) -> str:
    own = isinstance(error, PanelError | FormulaError)
    return str(error) if own else f"{type(error).__name__}: {error}"


def _name(some: list[Key], among: Iterable[Key]) -> str:
    """Name fits by the parts of their keys that tell them from the others."""
    everyone = list(among)
    parts = list(range(len(Key._fields)))
    for part in parts[::-1]:
        rest = [k for k in parts if k != part]
        kept = {tuple(key[k] for k in rest) for key in some}
        if sum(tuple(key[k] for k in rest) in kept for key in everyone) == len(some):
            parts = rest
    names = dict.fromkeys(
        ", ".join(f"{Key._fields[k]}={label(key[k])}" for k in parts) for key in some
    )
    shown = list(names)[:_MOST_NAMED]
    if len(names) > _MOST_NAMED:
        shown.append(f"and {len(names) - _MOST_NAMED:,} more")
    return "; ".join(shown)


def _notices(fits: Fits) -> list[PanelTropWarning]:
    """Return each of the fits' warnings once, and one for all the failures."""
    fitted = fits.fitted
    failures = fits.failures
    said: dict[tuple[type[PanelTropWarning], str], dict[Key, None]] = {}
    for key, fit in fitted.items():
        for notice in fit.notices:
            said.setdefault((type(notice), str(notice)), {})[key] = None
    notices = [
        kind(text if len(keys) == len(fitted) else f"{text} (For {_name(list(keys), fitted)}.)")
        for (kind, text), keys in said.items()
    ]
    if failures:
        reasons = [
            f"For {_name([key for key in failures if failures[key] == why], fits.members)}: {why}"
            for why in list(dict.fromkeys(failures.values()))[:_MOST_NAMED]
        ]
        count = f"{len(failures):,} of {len(fits.members):,} models could not be fitted"
        notices.append(PanelTropWarning(" ".join([f"{count}; see `failures`.", *reasons])))
    return notices


def _jobs(
    formula: str | PanelData, data: Data, split: Hashable | None, settings: Settings
) -> dict[Key, Job | Exception]:
    """Return each combination's panel and request, or the error met in reading its data."""
    by_reader = _samples(formula, data, split, [reader for reader, _ in settings.values()])
    samples = next(iter(by_reader.values()))
    jobs: dict[Key, Job | Exception] = {}
    for (outcome, covariates), single in _formulas(formula).items():
        panels = {reader: _panels(single, own, reader) for reader, own in by_reader.items()}
        for sample in samples:
            for title, (reader, request) in settings.items():
                key = Key(outcome, covariates, sample, title)
                panel = panels[reader][sample]
                jobs[key] = panel if isinstance(panel, Exception) else (panel, request)
    return jobs


def fit_combinations(
    formula: str | PanelData,
    data: Data,
    estimators: Estimators,
    split: Hashable | None,
    options: Mapping[str, Any],
    accepted: Accepted,
) -> Fits:
    """Check everything, and then fit. A failure is recorded, unless every combination fails."""
    jobs = _jobs(formula, data, split, _settings(estimators, options, accepted))
    runnable = {key: job for key, job in jobs.items() if isinstance(job, tuple)}
    for panel, request in runnable.values():
        _check_columns(panel, request.choices)
        check_draws(panel, request)
    outcomes = jobs | _run(runnable, options.get("progress", "auto"))
    errors = {key: error for key, error in outcomes.items() if isinstance(error, Exception)}
    if len(errors) == len(outcomes):
        key, error = next(iter(errors.items()))
        if len(outcomes) > 1:
            error.add_note(f"No model could be fitted. This is the reason for {label(key)}.")
        raise error
    by_key = {k: fit if isinstance(fit, Fit) else _reason(errors[k]) for k, fit in outcomes.items()}
    fits = Fits(by_key, split)
    emit(_notices(fits))
    return fits
