"""The keyword options of the estimators' functions, as editors and `help` show them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypedDict, TypeVar, cast

from panel_trop.estimators.distances import TimeDistance, UnitDistance
from panel_trop.options import LambdaOption, check_names

F = TypeVar("F", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """Those of every estimator."""

    covariate_method: str
    relative: bool
    effect_weights: Hashable | None
    anticipation: int
    carryover: int
    cov_type: str
    reps: int
    cluster: Hashable | None
    retune: bool
    seed: int
    n_jobs: int | None
    progress: bool | str
    aggregate: str | None
    row_weights: Hashable | None
    absent: str | None
    log: bool | None
    max_cells: int


class McOptions(Options, total=False):
    """Those of matrix completion."""

    lambda_nn: LambdaOption
    cv: str | None
    cv_cells: int | str
    search: str


class TropOptions(McOptions, total=False):
    """Those of TROP."""

    method: str
    time_distance: TimeDistance | None
    unit_distance: UnitDistance | None
    lambda_time: LambdaOption
    lambda_unit: LambdaOption


class AdaptiveOptions(Options, total=False):
    """Those of adaptive weights."""

    season: int | None


def takes(options: type, *sources: Callable[..., Any]) -> Callable[[F], F]:
    """Spell ``**options`` out in a function's signature, and refuse any other keyword.

    The order and the defaults are those of the `sources`, so each default stands in one place.
    """
    found = {
        name: parameter.replace(kind=parameter.KEYWORD_ONLY)
        for source in sources
        for name, parameter in inspect.signature(source).parameters.items()
        if name in options.__annotations__
    }

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        parameters = [*list(signature.parameters.values())[:-1], *found.values()]

        names = [parameter.name for parameter in parameters]

        @functools.wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            check_names(function.__name__, keywords, names)
            return function(*args, **keywords)

        cast(Any, checked).__signature__ = signature.replace(parameters=parameters)
        return cast(F, checked)

    return decorate
