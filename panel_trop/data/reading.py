"""From a formula and a table to a validated panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.aggregation import Aggregation, Columns, prepare, to_cells
from panel_trop.data.formula.evaluation import caller_names
from panel_trop.data.formula.roles import Roles, interaction_error, parse, term_name
from panel_trop.data.formula.scale import Scale
from panel_trop.data.formula.terms import Outcome, Terms, Variable
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import Source, read_source
from panel_trop.data.tables.size import MAX_CELLS
from panel_trop.data.tables.values import Floats, Mask, read_numbers, read_treatment
from panel_trop.data.validation.likeness import similar_units
from panel_trop.data.validation.screening import screen
from panel_trop.data.validation.suspects import suspects
from panel_trop.exceptions import PanelError, SuspectDataWarning
from panel_trop.options import check_integer


def _is_absorbed(source: Source, values: Floats) -> bool:
    """Say whether a binary variable is constant within units, or within periods."""
    on, off = source.flags(values == 1.0), source.flags(values == 0.0)
    return any(not (on.any(axis) & off.any(axis)).any() for axis in (0, 1))


def _treatment(terms: Terms, roles: Roles) -> Variable | None:
    if roles.treatment is None:
        return None
    refusal = roles.parents and interaction_error(roles.treatment, roles.parents[0].expr)
    try:
        parts = terms.switches(roles.treatment.factors)
    except PanelError as error:
        if refusal and "must be binary" in str(error):
            raise type(refusal)(f"{refusal} {error}") from error
        raise
    if refusal and not all(_is_absorbed(terms.source, part) for part in parts):
        raise refusal
    return Variable(term_name(roles.treatment), np.prod(parts, axis=0))


def _assemble(
    terms: Terms,
    outcome: Outcome,
    treatment: Variable | None,
    covariates: tuple[Sequence[Variable], Mapping[str, Mask]],
    aggregation: Aggregation,
) -> PanelData:
    source, names = terms.source, (outcome.variable.name, treatment.name if treatment else "")
    rows = Columns(
        outcome.variable.values,
        treatment.values if treatment else np.zeros(len(source.cells)),
        {covariate.name: covariate.values for covariate in covariates[0]},
        covariates[1],
        outcome.of_cells,
    )
    grids, combined, notes = to_cells(source, aggregation, names, rows)
    doubts = suspects(source, outcome.variable, covariates[0], grids.outcome)
    notices = [*similar_units(source), *source.periods.notices, *doubts, *terms.notices, *combined]
    try:
        cells, screened = screen(
            source, names, grids.outcome, grids.treatment, grids.gaps, treatment is not None
        )
    except PanelError as error:  # a likely mistake is the likely cause
        causes = [str(notice) for notice in notices if isinstance(notice, SuspectDataWarning)]
        raise PanelError(" ".join([str(error), *causes])) from None
    return PanelData(
        source,
        outcome.variable.name,
        treatment.name if treatment else None,
        grids.outcome,
        grids.treatment,
        grids.covariates,
        cells,
        outcome.scale,
        tuple({str(notice): notice for notice in (*notices, *screened)}.values()),
        tuple(dict.fromkeys([*notes, *terms.notes])),
        aggregation.weights,
    )


def read_panel(
    formula: str,
    data: Any,
    max_cells: int = MAX_CELLS,
    aggregation: Aggregation | None = None,
    parser: Callable[[str], Roles] = parse,
) -> PanelData:
    """Validate the data behind a formula. The notices are kept, and not yet issued."""
    roles, aggregation = parser(formula), aggregation or Aggregation()
    limit = check_integer("max_cells", max_cells, 1)
    source = read_source(data, roles.index, limit, repeated=aggregation.how is not None)
    terms = Terms(prepare(source, aggregation), caller_names(roles.columns))
    if len(roles.effects) == 1:
        message = (
            f"The formula names only {next(iter(roles.effects))} effects, but every estimator "
            "here compares over both units and periods. For one-way effects use linearmodels."
        )
        terms.notices.append(SuspectDataWarning(message))
    outcome = terms.outcome(roles.outcome, summed=aggregation.how == "sum")
    treatment = _treatment(terms, roles)
    covariates = terms.covariates(roles.covariates) if roles.covariates else ([], {})
    return _assemble(terms, outcome, treatment, covariates, aggregation)


def read_columns(
    frame: pd.DataFrame,
    covariates: Sequence[str],
    max_cells: int,
    index: tuple[str, str] = ("unit", "time"),
    notes: Sequence[str] = (),
) -> PanelData:
    """Validate a table that has the columns ``y`` and ``treated``, with no formula."""
    source = read_source(frame, (index[:1], index[1:]), max_cells)
    terms, variables = Terms(source, {}), []
    terms.notes += notes
    for name in ("y", *covariates):
        values = read_numbers(name, source.column(name), source.where, terms.notices)
        variables.append(Variable(name, values, {name: values}))
    on = read_treatment("treated", source.column("treated"), source.where, terms.notices)
    gaps = {variable.name: np.isnan(variable.values) for variable in variables[1:]}
    outcome = Outcome(variables[0], Scale("y"))
    return _assemble(terms, outcome, Variable("treated", on), (variables[1:], gaps), Aggregation())
