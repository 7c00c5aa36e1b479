"""Every estimator by name. A new one needs a line here to take part in fits and studies."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.learnt import Learnt, LearntIfHarmed
from panel_trop.estimators.relative import Relative
from panel_trop.estimators.synthetic import Synthetic
from panel_trop.exceptions import PanelError
from panel_trop.tuning.tunable import Tunable

NO_TIME: dict[str, Any] = {"lambda_time": 0.0}
NO_UNIT: dict[str, Any] = {"lambda_unit": 0.0}
NO_RANK: dict[str, Any] = {"lambda_nn": math.inf}

# Each takes the estimator's own options, and `seed` and `covariate_method`, which all share.
ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "trop": Tunable.of,
    "did": partial(Tunable.of, "DID", **NO_TIME, **NO_UNIT, **NO_RANK),
    "mc": partial(Tunable.of, "MC", **NO_TIME, **NO_UNIT),
    "sc": Synthetic("SC").given,
    "difp": Synthetic("DIFP", intercept=True).given,
    "sdid": Synthetic("SDID", intercept=True, time_weights=True).given,
    "adaptive": Adaptive().given,
}


def build(name: str, relative: bool = False, **options: Any) -> Estimator:
    """Return an estimator with a user's options, those that prepare its sample included."""
    if relative not in (True, False):
        raise PanelError(f"relative must be True or False, not {relative!r}.")
    estimator = ESTIMATORS[name](**options)
    method = options.get("covariate_method", "auto")
    if method == "auto":
        estimator = LearntIfHarmed(estimator)
    elif method == "learnt":
        estimator = Learnt(estimator)
    return Relative(estimator) if relative else estimator
