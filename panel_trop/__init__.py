"""The Triply Robust Panel estimator, and the estimators that it is compared with.

The names in ``__all__`` are the public interface. Submodules other than ``datasets`` are private.
"""

from panel_trop import accessors as _accessors  # noqa: F401 (registers df.trop and ds.trop)
from panel_trop import datasets
from panel_trop.estimators.metrics import UnitView, mahalanobis, seasonal
from panel_trop.exceptions import (
    ConstantEffectWarning,
    ConvergenceWarning,
    CovariateWarning,
    DroppedCovariateWarning,
    FailedDrawsWarning,
    FormulaError,
    InferenceWarning,
    MissingDataWarning,
    PanelError,
    PanelTropWarning,
    ScaleWarning,
    SimilarLabelsWarning,
    SuspectDataWarning,
    TreatedCellsLostWarning,
    TuningWarning,
    UnevenSpacingWarning,
    UnidentifiedCellsWarning,
)
from panel_trop.many import fit_many
from panel_trop.model import TROP, adaptive, did, difp, mc, sc, sdid, trop
from panel_trop.planning.choice import choose_units
from panel_trop.planning.power import power
from panel_trop.presentation.compare import compare
from panel_trop.results.panel import Panel
from panel_trop.results.result import Result
from panel_trop.results.result_set import ResultSet, load
from panel_trop.simulation.backtest import backtest
from panel_trop.simulation.design import calibrate, simulate
from panel_trop.simulation.diagnose import diagnose
from panel_trop.version import __version__ as __version__

__all__ = [
    "TROP",
    "ConstantEffectWarning",
    "ConvergenceWarning",
    "CovariateWarning",
    "DroppedCovariateWarning",
    "FailedDrawsWarning",
    "FormulaError",
    "InferenceWarning",
    "MissingDataWarning",
    "Panel",
    "PanelError",
    "PanelTropWarning",
    "Result",
    "ResultSet",
    "ScaleWarning",
    "SimilarLabelsWarning",
    "SuspectDataWarning",
    "TreatedCellsLostWarning",
    "TuningWarning",
    "UnevenSpacingWarning",
    "UnidentifiedCellsWarning",
    "UnitView",
    "adaptive",
    "backtest",
    "calibrate",
    "choose_units",
    "compare",
    "datasets",
    "diagnose",
    "did",
    "difp",
    "fit_many",
    "load",
    "mahalanobis",
    "mc",
    "power",
    "sc",
    "sdid",
    "seasonal",
    "simulate",
    "trop",
]
