"""Every estimator by name, and the one reading of a user's specification of one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.estimators.learnt import AutoSlopes, LearntSlopes
from panel_trop.estimators.preprocessing import DivideBySize, Preprocessed
from panel_trop.estimators.synthetic import Synthetic
from panel_trop.exceptions import PanelError, suggestion
from panel_trop.runtime.arguments import check_choice
from panel_trop.tuning.tunable import Tunable

NO_TIME: dict[str, Any] = {"lambda_time": 0.0}
NO_UNIT: dict[str, Any] = {"lambda_unit": 0.0}
NO_RANK: dict[str, Any] = {"lambda_nn": math.inf}
SEARCH_OPTIONS = ("cv", "cv_cells", "search")


class Listing(NamedTuple):
    """`make` takes the estimator's own `options`, and ``seed`` and ``covariate_method``."""

    make: Callable[..., Estimator]
    options: tuple[str, ...] = ()


def _with_fields(
    default: Any, covariate_method: str = "auto", seed: int = 0, **options: Any
) -> Any:
    check_choice("covariate_method", covariate_method, ["auto", "residualize", "learnt"])
    return replace(default, **options)


def _from_fields(default: Estimator, *options: str) -> Listing:
    """List an estimator that makes no random choice, and whose `options` are fields of it."""
    return Listing(partial(_with_fields, default), options)


# A key is the estimator's `Traits.name` in lower case. Saved files hold it and these options.
ESTIMATORS = {
    "trop": Listing(Tunable.of, ("method", *LAMBDA_NAMES, *SEARCH_OPTIONS)),
    "did": Listing(
        partial(Tunable.of, "DID", **NO_TIME, **NO_UNIT, **NO_RANK),
        ("base_period", "control_group"),
    ),
    "mc": Listing(partial(Tunable.of, "MC", **NO_TIME, **NO_UNIT), ("lambda_nn", *SEARCH_OPTIONS)),
    "sc": _from_fields(Synthetic("SC")),
    "difp": _from_fields(Synthetic("DIFP", intercept=True)),
    "sdid": _from_fields(Synthetic("SDID", intercept=True, time_weights=True)),
    "adaptive": _from_fields(Adaptive(), "season"),
}


def build(name: str, relative: bool = False, **options: Any) -> Estimator:
    """Return an estimator with a user's options, those that preprocess its sample included."""
    if relative not in (True, False):
        raise PanelError(f"relative must be True or False, not {relative!r}.")
    estimator = ESTIMATORS[name].make(**options)
    method = options.get("covariate_method", "auto")
    if method == "auto":
        estimator = Preprocessed(estimator, AutoSlopes())
    elif method == "learnt":
        estimator = Preprocessed(estimator, LearntSlopes())
    return Preprocessed(estimator, DivideBySize()) if relative else estimator


def read_specification(
    given: Any, default: str = "trop", aliases: Mapping[str, Mapping[str, Any]] | None = None
) -> tuple[str, dict[str, Any]]:
    """Return the key in `ESTIMATORS` and the options that a specification stands for.

    It is a name in any case, or a dict of options with the name under ``"estimator"``; `default`
    if it has none. A name among the `aliases` stands for that dict. The caller checks the options,
    since fits, simulations and plans take different ones.

    Examples
    --------
    >>> read_specification({"estimator": "MC", "lambda_nn": 2.0})
    ('mc', {'lambda_nn': 2.0})
    """
    aliases = aliases or {}
    options = dict(given) if isinstance(given, Mapping) else {"estimator": given}
    name = options.pop("estimator", default)
    key = name.casefold() if isinstance(name, str) else ""
    if key in aliases:
        return read_specification({**aliases[key], **options}, default)
    if key not in ESTIMATORS:
        raise PanelError(
            f"estimator={name!r} is not known. {suggestion(name, [*ESTIMATORS, *aliases])} Give a "
            'name, or a dict of options such as {"estimator": "trop", "method": "pooled"}.'
        )
    return key, options
