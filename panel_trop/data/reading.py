"""From a formula and a table to a validated panel."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from panel_trop.aliases import Floats, Mask
from panel_trop.data.aggregation import Aggregation, Columns, prepare, to_cells
from panel_trop.data.formula.dose import MISPLACED, cell_doses
from panel_trop.data.formula.evaluation import Names, caller_names
from panel_trop.data.formula.roles import Roles, interaction_error, parse, term_name
from panel_trop.data.formula.scale import Scale
from panel_trop.data.formula.terms import Outcome, Terms, Variable
from panel_trop.data.named_columns import with_strata
from panel_trop.data.panel_data import PanelData, build_dataset
from panel_trop.data.source import Source, read_source
from panel_trop.data.tables.values import NotBinaryError, read_numbers, read_treatment
from panel_trop.data.treatments import Arms, arms_of, second_treatments
from panel_trop.data.validation.likeness import similar_units
from panel_trop.data.validation.screening import screen
from panel_trop.data.validation.suspects import missing_codes, redundant_term, suspects
from panel_trop.exceptions import FormulaError, PanelError, SuspectDataWarning, listed, suspicions
from panel_trop.runtime.arguments import check_integer
from panel_trop.runtime.limits import COLUMNS, MAX_CELLS


def _is_absorbed(source: Source, values: Floats) -> bool:
    """Say whether a binary variable is constant within units, or within periods."""
    on = source.flags(values == 1.0)
    off = source.flags(values == 0.0)
    return any(not (on.any(axis) & off.any(axis)).any() for axis in (0, 1))


def _switch(terms: Terms, term: Term, parents: Sequence[Factor]) -> Floats:
    try:
        parts = terms.switches(term.factors)
    except NotBinaryError as error:
        if parents:
            raise FormulaError(f"{interaction_error(term, parents[0].expr)} {error}") from error
        raise
    if parents and not all(_is_absorbed(terms.source, part) for part in parts):
        raise interaction_error(term, parents[0].expr)
    is_off = np.any([part == 0.0 for part in parts], axis=0)  # whatever the others, blank or not
    return np.where(is_off, 0.0, np.prod(parts, axis=0))


def _treatment(terms: Terms, roles: Roles) -> Variable | None:
    """Return the treatment. With arms it is that of any, and its `columns` are their switches."""
    if roles.treatment is None:
        return None
    if not roles.arms:
        return Variable(term_name(roles.treatment), _switch(terms, roles.treatment, roles.parents))
    arms = {arm.name: _switch(terms, arm.term, arm.parents) for arm in roles.arms}
    return Variable(term_name(roles.treatment), np.max(list(arms.values()), axis=0), arms)


def _arms(source: Source, treatment: Variable, grid: Floats) -> Arms | None:
    if not treatment.columns:
        return None
    switches = {name: source.shared(name, values) for name, values in treatment.columns.items()}
    # A cell with no rows may have been given a treatment, and takes its arm from its unit.
    treated = (grid == 1.0) & np.any([values == 1.0 for values in switches.values()], axis=0)
    return arms_of(switches, treated)


def _check_baseline(
    source: Source, covariates: Sequence[Variable], treatment: Floats, untreated: Mask
) -> list[str]:
    """Refuse a value of ``baseline()`` that the treatment may have moved, and return the note."""
    if not covariates:
        return []
    n_units, n_periods = source.shape
    COLUMNS.check(len(covariates) * n_periods, "baseline(), with a slope for each period,")
    started = np.logical_or.accumulate(treatment == 1.0, axis=1)
    for covariate in covariates:
        assert covariate.read_in is not None
        late = started[np.arange(n_units), covariate.read_in] & (covariate.read_in >= 0)
        late &= (untreated & ~started).any(axis=1)
        if late.any():
            raise PanelError(
                f"{covariate.term} has no value before treatment in {listed(source.units[late])}, "
                "and a later one may hold the effect. Fill in an earlier one, or drop those units."
            )
    terms = ", ".join(dict.fromkeys(covariate.term for covariate in covariates))
    return [f"Held at each unit's first value, with a slope for each period: {terms}."]


def _dose(terms: Terms, treatment: Variable | None, grid: Floats, how: str | None) -> Floats | None:
    if treatment is None or not terms.doses:
        return None
    if len(terms.doses) > 1 or treatment.columns:
        raise FormulaError(MISPLACED)
    (dose,) = terms.doses
    given = np.where(treatment.values == 1.0, dose.values, np.nan)
    terms.notices += missing_codes(terms.source, dose.name, given, given)
    return cell_doses(terms.source, dose.name, dose.values, grid, how)


def _assemble(
    terms: Terms,
    outcome: Outcome,
    treatment: Variable | None,
    covariates: tuple[Sequence[Variable], Mapping[str, Mask]],
    aggregation: Aggregation,
) -> PanelData:
    source = terms.source
    names = (outcome.variable.name, treatment.name if treatment else "")
    rows = Columns(
        outcome.variable.values,
        treatment.values if treatment else np.zeros(len(source.cells)),
        {covariate.name: covariate.values for covariate in covariates[0]},
        covariates[1],
        outcome.of_cells,
    )
    grids, combined, notes = to_cells(source, aggregation, names, rows)
    dose = _dose(terms, treatment, grids.treatment, aggregation.how)
    doubts = suspects(source, outcome, covariates[0], grids.outcome)
    notices = similar_units(source, grids.outcome)
    notices += [*source.periods.notices, *doubts, *terms.notices, *combined]
    try:
        cells, screened = screen(
            source, names, grids.outcome, grids.treatment, grids.missing, treatment is not None
        )
    except PanelError as error:  # a likely mistake is the likely cause
        raise PanelError(" ".join([str(error), *suspicions(notices)])) from None
    baseline = [covariate for covariate in covariates[0] if covariate.read_in is not None]
    notes += _check_baseline(source, baseline, grids.treatment, cells.untreated)
    if treatment is not None:
        notes += second_treatments(grids.covariates)
    arms = _arms(source, treatment, grids.treatment) if treatment else None
    notes = [*source.notes, *source.periods.summary(), *notes, *terms.notes]
    return PanelData(
        build_dataset(source, grids.outcome, grids.treatment, cells, grids.covariates, dose, arms),
        source,
        source.units,
        source.periods,
        outcome_name=outcome.variable.name,
        treatment_name=treatment.name if treatment else None,
        scale=outcome.scale,
        notices=tuple({str(notice): notice for notice in (*notices, *screened)}.values()),
        notes=tuple(dict.fromkeys(notes)),
        row_weights=aggregation.weights,
        aggregate=aggregation.how,
        date_slots=np.min(terms.date_slots, axis=0) if terms.date_slots else None,
        baseline=tuple(covariate.name for covariate in baseline),
    )


def _untreated(outcome: Outcome, treatment: Variable | None) -> Mask:
    known: Mask = ~np.isnan(outcome.variable.values)
    return known if treatment is None else known & (treatment.values == 0.0)


def _covariates(
    terms: Terms, given: Sequence[Term], untreated: Mask
) -> tuple[list[Variable], dict[str, Mask]]:
    """Return the coded covariates and their missing rows, less the terms that only cost cells."""
    if not given:
        return [], {}
    variables, missing = terms.covariates(given)
    by_period = {variable.term for variable in variables if variable.read_in is not None}
    plain = [variable for variable in variables if variable.term not in by_period]
    own_missing = {term: rows for term, rows in missing.items() if term not in by_period}
    redundant = redundant_term(terms.source, plain, own_missing, untreated, terms.notices)
    if redundant is None:
        return variables, missing
    return _covariates(terms, [term for term in given if term_name(term) != redundant], untreated)


def _texts_in(formula: str, names: Names) -> set[str]:
    """Return the text that a formula may compare a label with: its own, and its variables'."""
    texts = {text for _, text in re.findall(r"""(['"])(.*?)\1""", formula)}
    for name in names.keys() & re.findall(r"\w+", formula):
        value = names[name]
        items = value if isinstance(value, Collection) and pd.api.types.is_list_like(value) else ()
        texts.update(item for item in (value, *items) if isinstance(item, str))
    return texts


def source_of(
    formula: str, roles: Roles, data: Any, max_cells: int, aggregation: Aggregation
) -> Source:
    """Place the rows of the data in the grid that the formula names."""
    limit = check_integer("max_cells", max_cells, 1)
    names = caller_names(roles.columns) if roles.has_expressions else {}
    repeated = aggregation.how is not None
    return read_source(data, roles.index, limit, repeated, _texts_in(formula, names))


def read_panel(
    formula: str,
    data: Any,
    max_cells: int = MAX_CELLS,
    aggregation: Aggregation | None = None,
    parser: Callable[[str], Roles] = parse,
) -> PanelData:
    """Validate the data behind a formula. The notices are kept, and not yet issued."""
    roles = parser(formula)
    aggregation = aggregation or Aggregation()
    source = source_of(formula, roles, data, max_cells, aggregation)
    names = caller_names(roles.columns) if roles.has_expressions else {}
    terms = Terms(prepare(source, aggregation), names)
    if len(roles.effects) == 1:
        message = (
            f"The formula names only {next(iter(roles.effects))} effects, but every estimator "
            "here compares over both units and periods. For one-way effects use linearmodels."
        )
        terms.notices.append(SuspectDataWarning(message))
    outcome = terms.outcome(roles.outcome, summed=aggregation.how == "sum")
    treatment = _treatment(terms, roles)
    covariates = _covariates(terms, roles.covariates, _untreated(outcome, treatment))
    panel = _assemble(terms, outcome, treatment, covariates, aggregation)
    clash = set(panel.arms.names if panel.arms else ()) & set(panel.covariates)
    if clash:
        raise FormulaError(f"{listed(clash)} names both an arm and a covariate.")
    return with_strata(panel, (*roles.within, *source.strata))


def read_columns(
    frame: pd.DataFrame,
    covariates: Sequence[str],
    max_cells: int,
    index: tuple[str, str] = ("unit", "time"),
    notes: Sequence[str] = (),
) -> PanelData:
    """Validate a table that has the columns ``y`` and ``treated``, with no formula."""
    source = read_source(frame, (index[:1], index[1:]), max_cells)
    terms = Terms(source, {})
    terms.notes += notes
    values = read_numbers("y", source.column("y"), source.where, terms.notices)
    on = read_treatment("treated", source.column("treated"), source.where, terms.notices)
    outcome = Outcome(Variable("y", values, {"y": values}), Scale("y"))
    treatment = Variable("treated", on)
    given = [Term([Factor(name, eval_method="lookup")]) for name in covariates]
    coded = _covariates(terms, given, _untreated(outcome, treatment))
    return _assemble(terms, outcome, treatment, coded, Aggregation())
