"""Each keyword option of the estimators, declared once with its type and its description.

Signatures, docstrings, the API pages and the check for unknown keywords all follow from here.
An option goes to whichever of `_READERS` has a field of its name, which also gives its default.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Hashable
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, cast, get_type_hints

from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.lambdas import LAMBDA_NAMES, LambdaOption
from panel_trop.estimators.metrics import TimeDistance, UnitDistance
from panel_trop.estimators.study import Choices
from panel_trop.fitting.catalogue import build
from panel_trop.inference.options import InferenceOptions
from panel_trop.runtime.arguments import RunOptions, check_names
from panel_trop.runtime.limits import MAX_CELLS
from panel_trop.tuning.criteria import TuningOptions
from panel_trop.tuning.tunable import Tunable

F = TypeVar("F", bound=Callable[..., Any])

GROUPS = (Choices, InferenceOptions, RunOptions)
_READERS = (*GROUPS, build, Tunable.of, TuningOptions, Adaptive)
_HEADING = "\n\nParameters\n----------\n"
_WIDTH = 88  # of the text that `help` prints


class About(NamedTuple):
    """The two parts of a numpydoc entry."""

    kind: str
    text: str


_INPUTS = {
    "formula": About(
        "str or Panel",
        '``"outcome ~ treatment + covariates | unit + time"``, or a `Panel` with no `data`.',
    ),
    "data": About(
        "DataFrame, Dataset or dict of columns",
        "A long table of any library that narwhals reads. It is never changed.",
    ),
}
_COLUMN = "column name, optional"
_GRID = "None, number or sequence"
_TUNED = "None tunes it, a number fixes it, and a sequence is its grid."


class _Method(TypedDict, total=False):
    method: Annotated[
        str,
        About(
            '{"local", "pooled", "joint"}',
            """One problem for each treated cell; one for each block of units that share a spell;
            or one for the only block, with a constant effect.""",
        ),
    ]


class _Covariates(TypedDict, total=False):
    covariate_method: Annotated[
        str,
        About(
            '{"auto", "residualize", "learnt"}',
            """Estimate the covariates' coefficients once beforehand, or choose them by how well
            they predict the controls. ``"auto"`` residualizes, but takes learnt slopes where the
            two-way ones do harm.""",
        ),
    ]


class _SolvedCovariates(TypedDict, total=False):
    covariate_method: Annotated[
        str,
        About(
            '{"auto", "residualize", "learnt", "simultaneous"}',
            """Estimate the covariates' coefficients once beforehand; choose them by how well they
            predict the controls; or estimate them inside each weighted problem. ``"auto"``
            residualizes, but takes learnt slopes where the two-way ones do harm. DID, which is
            least squares, keeps the two-way ones.""",
        ),
    ]


class _Scale(TypedDict, total=False):
    relative: Annotated[
        bool,
        About(
            "bool",
            """Divide each unit by its size before treatment, and multiply the predictions back.
            It suits units of unequal size whose effects are in proportion. Results stay in the
            outcome's units, and ``cov_type="auto"`` is studentized.""",
        ),
    ]


class _Distances(TypedDict, total=False):
    time_distance: Annotated[
        TimeDistance | None,
        About(
            "callable, optional",
            """`seasonal`, or your own ``time_distance(positions, target)``. The default is the
            number of periods between the two.""",
        ),
    ]
    unit_distance: Annotated[
        UnitDistance | None,
        About(
            "callable, optional",
            """`mahalanobis`, or your own ``unit_distance(view)``, which is given a `UnitView`.
            The default is the root mean square gap between untreated outcomes.""",
        ),
    ]


class _CellOptions(TypedDict, total=False):
    weights: Annotated[
        Hashable | None,
        About(
            _COLUMN,
            """Regression weights, such as population. They enter the fit, the tuning and every
            average. Only ratios matter, and a zero drops the cell.
            If they vary over time, DID fits with each cell's own, and the other estimators with
            the unit's mean before treatment.""",
        ),
    ]
    effect_weights: Annotated[
        Hashable | None,
        About(
            _COLUMN,
            """Weights for averages of the treated cells' effects only. The controls stay
            unweighted, so for a population use `weights`.""",
        ),
    ]
    anticipation: Annotated[
        int,
        About(
            "int",
            """Mask this many periods before each spell of treatment. They then serve as neither
            control nor target.""",
        ),
    ]
    carryover: Annotated[int, About("int", "Mask this many periods after each spell of treatment.")]
    within: Annotated[
        Hashable | None,
        About(
            _COLUMN,
            """Its values are strata, such as regions. A unit is compared only with those of its
            own stratum, though any tuning is shared, and units are drawn within strata where these
            are large enough. It is the same as ``region:year`` after the bar.""",
        ),
    ]


class _Weights(TypedDict, total=False):
    lambda_time: Annotated[
        LambdaOption,
        About(_GRID, f"How fast a period's weight falls with distance; 0 is not at all. {_TUNED}"),
    ]
    lambda_unit: Annotated[
        LambdaOption,
        About(
            _GRID,
            f"""How fast a unit's weight falls with distance, which is in the outcome's own units,
            or on the relative scale with ``relative=True``; 0 is not at all. {_TUNED}""",
        ),
    ]


class _Tuning(TypedDict, total=False):
    lambda_nn: Annotated[
        LambdaOption,
        About(
            _GRID,
            f"""The penalty on the low-rank term, in the outcome's own units, or on the relative
            scale with ``relative=True``; ``inf`` turns the term off. {_TUNED}""",
        ),
    ]
    cv: Annotated[
        str | None,
        About(
            '{"loo", "placebo"}, optional',
            """Score a candidate by forecasts of placebo paths, or by the paper's leave-one-out.
            The default is ``"placebo"``, or ``"loo"`` with under four never-treated units.""",
        ),
    ]
    cv_cells: Annotated[
        int | str,
        About(
            '"auto", "all" or int',
            'How many control cells score a candidate. Only ``"auto"`` drops candidates early.',
        ),
    ]
    search: Annotated[
        str, About('{"cycle", "grid"}', "The paper's coordinate search, or every combination.")
    ]


class _Season(TypedDict, total=False):
    season: Annotated[
        int | None,
        About(
            "int, optional",
            """The number of periods in a seasonal cycle, or 0 for none. The default looks for one
            of 4, 7, 12, 24 or 52.""",
        ),
    ]


class _Comparison(TypedDict, total=False):
    base_period: Annotated[
        str,
        About(
            '{"all", "last"}',
            """Measure a unit's change from all its untreated periods, or from the last one, as
            Callaway and Sant'Anna do. ``"last"`` needs a treatment that stays on.""",
        ),
    ]
    control_group: Annotated[
        str,
        About(
            '{"not_yet", "never"}',
            """Compare with the never treated and the not yet treated, or with the never treated
            alone.""",
        ),
    ]


class _Inference(TypedDict, total=False):
    cov_type: Annotated[
        str,
        About(
            '{"auto", "bootstrap", "placebo", "studentized", "jackknife", "none"}',
            """How standard errors are computed. ``"auto"`` is the studentized placebo below five
            treated units, and otherwise the bootstrap. ``"studentized"`` scales the controls'
            errors to the treated units' own noise.""",
        ),
    ]
    reps: Annotated[int, About("int", "The number of bootstrap or placebo replications.")]
    cluster: Annotated[
        Hashable | None, About(_COLUMN, "Groups whole units, which are then drawn together.")
    ]
    retune: Annotated[
        bool, About("bool", "Repeat in every draw whatever was tuned or learnt from the data.")
    ]
    seed: Annotated[int, About("int", "Decides every random choice.")]
    n_jobs: Annotated[
        int | None,
        About(
            "int",
            """The number of workers, or -1 for all cores. An active ``joblib.parallel_config``,
            such as one for a Dask cluster, is honoured. No number depends on either.""",
        ),
    ]
    progress: Annotated[
        bool | str,
        About(
            '"auto" or bool',
            '``"auto"`` shows a bar on a terminal or in a notebook, after two seconds.',
        ),
    ]


class ReadingOptions(TypedDict, total=False):
    """Those that say how the data are read."""

    aggregate: Annotated[
        str | None,
        About(
            '{"mean", "sum"}, optional',
            """Combines the outcomes of a cell that has several rows, such as people or sales.
            Covariates are averaged. With ``"sum"``, an outcome such as ``log(x)`` or ``I(a / b)``
            is applied to the cell's sums.""",
        ),
    ]
    row_weights: Annotated[
        Hashable | None, About(_COLUMN, "With `aggregate`, weights the rows of a cell.")
    ]
    absent: Annotated[
        str | None,
        About(
            '{"mask", "zero"}, optional',
            """With ``aggregate="sum"``, what a cell with no rows is. It must be given if there is
            one.""",
        ),
    ]
    log: Annotated[
        bool | None,
        About(
            "bool, optional",
            """Whether the outcome is a natural logarithm, for totals and percentages. A logarithm
            that the formula takes is recognised without it.""",
        ),
    ]
    strict: Annotated[
        bool,
        About(
            "bool",
            """Refuse data that very likely hold a mistake, such as −9999 for a missing value or a
            total among the units. False takes them as they are, with a warning.""",
        ),
    ]
    max_cells: Annotated[int, About("int", "The largest unit × period grid to accept.")]


class ModelOptions(_Method, _SolvedCovariates, _Scale, _Distances, _CellOptions, total=False):
    """Those of `TROP`."""


class FormulaOptions(ReadingOptions, ModelOptions, total=False):
    """Those of `TROP.from_formula`."""


class FitOptions(_Weights, _Tuning, _Inference, total=False):
    """Those of `TROP.fit`."""


class TropOptions(ModelOptions, FitOptions, ReadingOptions, total=False):
    """Those of `trop`."""


class McOptions(
    _SolvedCovariates, _Scale, _CellOptions, _Tuning, _Inference, ReadingOptions, total=False
):
    """Those of `mc`."""


class DidOptions(
    _Comparison, _SolvedCovariates, _Scale, _CellOptions, _Inference, ReadingOptions, total=False
):
    """Those of `did`."""


class Options(_Covariates, _Scale, _CellOptions, _Inference, ReadingOptions, total=False):
    """Those of every estimator."""


class AdaptiveOptions(_Season, Options, total=False):
    """Those of `adaptive`."""


class AllOptions(TropOptions, _Season, _Comparison, total=False):
    """Those of any estimator."""


@functools.cache
def declared(options: type) -> dict[str, About]:
    """Return the options of a group, in order."""
    hints = get_type_hints(options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


# The λ and the reading options default to None, but for these two, as in `Panel.from_formula`.
DEFAULTS: dict[str, Any] = dict.fromkeys([*LAMBDA_NAMES, *declared(ReadingOptions)])
DEFAULTS |= {"strict": True, "max_cells": MAX_CELLS}
DEFAULTS |= {
    name: parameter.default
    for reader in reversed(_READERS)
    for name, parameter in inspect.signature(cast(Any, reader)).parameters.items()
}


def _entry(name: str, about: About) -> str:
    paragraph = textwrap.fill(" ".join(about.text.split()), _WIDTH, break_on_hyphens=False)
    return f"{name} : {about.kind}\n{textwrap.indent(paragraph, '    ')}"


def explains(options: type) -> Callable[[F], F]:
    """Complete a docstring's parameters, in the signature's order. Its own entries stand."""

    def decorate(item: F) -> F:
        if not item.__doc__:  # as in __init__, and under python -OO
            return item
        text, mark, examples = inspect.cleandoc(item.__doc__).partition("\n\nExamples\n")
        text, _, own = text.partition(_HEADING)
        entries = {name: _entry(name, a) for name, a in (_INPUTS | declared(options)).items()}
        entries |= {found[1]: found[0] for found in re.finditer(r"(?m)^(\w+) : .*(\n .*)*", own)}
        names = [name for name in inspect.signature(item).parameters if name in entries]
        item.__doc__ = text + _HEADING + "\n".join(entries[n] for n in names) + mark + examples
        return item

    return decorate


def takes(options: type) -> Callable[[F], F]:
    """Spell ``**options`` out in a function's signature and docstring, and refuse any other."""
    spelt = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name])
        for name in declared(options)
    ]

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        parameters = [*list(signature.parameters.values())[:-1], *spelt]
        names = [parameter.name for parameter in parameters]

        @functools.wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            check_names(function.__qualname__.removesuffix(".__init__"), keywords, names)
            return function(*args, **keywords)

        cast(Any, checked).__signature__ = signature.replace(parameters=parameters)
        return cast(F, explains(options)(checked))

    return decorate
