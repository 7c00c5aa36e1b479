"""The set of results that `fit_many` returns, and the opening of a saved result or set."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit, Fits, Key
from panel_trop.presentation.journal import journal
from panel_trop.presentation.set_plots import draw
from panel_trop.presentation.table import Summary
from panel_trop.results.result import Result
from panel_trop.runtime.limits import limited
from panel_trop.storage.fits import read, write
from panel_trop.tidy import sets
from panel_trop.tidy.contrasts import contrast
from panel_trop.tidy.event_study import EventOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KeyLike: TypeAlias = tuple[str, str, Hashable, str]


@dataclass(frozen=True, eq=False, repr=False)
class ResultSet(Mapping[Key, Result]):
    """The fits of `fit_many`, as a mapping that cannot be changed.

    A key is the named tuple ``(outcome, covariates, sample, estimator)``, and a plain tuple serves
    as well. `covariates` is text such as ``"x1 + x2"``, or ``""``, and `sample` is None without a
    split. A value is an ordinary `Result`. Models that could not be fitted are in `failures`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> formula = "l_homicide ~ post + sw0(poverty) | state + year"
    >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did", "sdid"], reps=20)
    >>> len(fits), round(fits["l_homicide", "", None, "did"].att, 3)
    (4, 0.067)
    """

    _fits: Fits
    _results: dict[Fit, Result] = field(default_factory=dict)  # so that a key gives one object

    def __getitem__(self, key: KeyLike) -> Result:
        fit = sets.member(self._fits, key)
        return self._results.setdefault(fit, Result(fit))

    def __iter__(self) -> Iterator[Key]:
        return iter(self._fits.fitted)

    def __len__(self) -> int:
        return len(self._fits.fitted)

    @property
    def failures(self) -> dict[Key, str]:
        """The keys that could not be fitted, with the reasons."""
        return self._fits.failures

    def select(
        self,
        *,
        outcome: str | Iterable[str] | None = None,
        covariates: str | Iterable[str] | None = None,
        sample: Hashable | Iterable[Hashable] = None,
        estimator: str | Iterable[str] | None = None,
    ) -> ResultSet:
        """Return a smaller set, in the same order. Nothing is fitted again.

        Parameters
        ----------
        outcome, covariates, sample, estimator : a value or a list, optional
            What to keep of each part of the key. The default keeps all.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> list(fits.select(outcome="l_police"))
        [Key(outcome='l_police', covariates='', sample=None, estimator='did')]
        """
        parts = dict(zip(Key._fields, (outcome, covariates, sample, estimator), strict=True))
        chosen = sets.select(self._fits, parts)
        return ResultSet(chosen, {fit: self[key] for key, fit in chosen.fitted.items()})

    def to_list(self) -> list[Result]:
        """Return the results in order. ``maketables.ETable`` takes the set through this.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> [result.nobs for result in fits.to_list()]
        [550, 550]
        """
        return list(self.values())

    def tidy(
        self, level: float = 0.95, adjust: str | None = None, *, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return a row for each fit and term: the key, ``term``, and `Result.tidy`'s columns.

        Parameters
        ----------
        level : float
            The confidence level of ``lower`` and ``upper``, which are not adjusted.
        adjust : {"holm", "romano-wolf"}, optional
            Adds ``pvalue_adjusted``, which bounds the chance of any false rejection among all the
            effects in the set; `select` a family first. Romano and Wolf's stepdown uses the shared
            draws, and gains power where the estimates are correlated. Covariates get NaN.
        alternative : {"two-sided", "greater", "less"}
            What the p-value tests for. A one-sided interval is unbounded on the other side.
            Adjusted p-values are two-sided only.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> fits.tidy()[["outcome", "term"]].to_numpy().tolist()
        [['l_homicide', 'post'], ['l_police', 'post']]
        """
        return sets.tidy(self._fits, level, adjust, alternative)

    def _one(self, which: KeyLike | ResultSet) -> Fit:
        if not isinstance(which, ResultSet):
            return sets.member(self._fits, which)
        return sets.only_fit(which._fits)

    def contrast(
        self,
        a: KeyLike | ResultSet,
        b: KeyLike | ResultSet,
        level: float = 0.95,
        *,
        arm: str | Sequence[str | None] | None = None,
        alternative: str = "two-sided",
    ) -> pd.Series:
        """Return the effect of `a` less that of `b`, with the columns of `Result.tidy`.

        Fits that share units are paired draw by draw, and fits on different units are
        independent. A contrast between two samples is a triple difference.

        Parameters
        ----------
        a, b : key, or a set of one
        level : float
            The confidence level.
        arm : str or pair of str, optional
            One arm of both fits, or an arm of each. The default is the average over all arms.
        alternative : {"two-sided", "greater", "less"}
            What the p-value tests for. A one-sided interval is unbounded on the other side.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide ~ post + sw0(poverty) | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> gap = fits.contrast(fits.select(covariates="poverty"), fits.select(covariates=""))
        >>> bool(gap["lower"] < 0 < gap["upper"])
        True
        """
        arms = tuple(arm) if isinstance(arm, tuple | list) else (arm, arm)
        if len(arms) != 2:
            raise PanelError(f"arm is the name of one arm, or a pair of names, not {arm!r}.")
        return contrast(self._one(a), self._one(b), level, arms, alternative)

    @limited
    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        caption: str | None = None,
        stats: Sequence[str] | None = None,
        *,
        stars: bool = True,
        digits: int | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
    ) -> Summary:
        """Return a table with a column for each model, grouped by whatever varies.

        It has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``. A model that could not be
        fitted has a blank column.

        Parameters
        ----------
        labels : dict, optional
            What to print in place of an outcome, a term, a sample or an estimator.
        caption : str, optional
        stats : list of str, optional
            The rows under the estimates, among ``"N"``, ``"n_units"``, ``"n_periods"``,
            ``"n_treated"``, ``"n_controls"``, ``"pre_mean"``, ``"outcome"``, ``"estimator"``,
            ``"within"``, ``"controls"``, ``"weights"``, ``"effect_weights"``, ``"cluster"``,
            ``"n_clusters"``, ``"se_type"``, and an estimator's settings, such as ``"lambda_nn"``.
            ``"pretrend"`` is the p-value of `Result.pretrend_test`, which refits each column.
        stars : bool
            Whether to mark significance.
        digits : int, optional
            The number of decimals. The default follows the standard errors.
        keep, drop : str or list of str, optional
            The terms to show, in order, or to hide: each a name, a label or else a regular
            expression. A row then says which columns have the hidden controls.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> "Castle law" in fits.table(labels={"post": "Castle law"}).as_latex()
        True
        """
        return journal(self._fits, labels, caption, stats, stars, digits, keep, drop)

    @property
    def summary(self) -> Summary:
        """`table`, with its defaults."""
        return self.table()

    def plot(
        self,
        kind: str = "coefficients",
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        leads: int = 5,
        reference: int | None = None,
        window: tuple[int, int] | None = None,
        balanced: bool = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Draw the fits together. Needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"coefficients", "event_study", "specifications"}
            Each effect with its interval; the event studies side by side; or the sorted estimates
            over a grid of the choices behind them.
        ax : Axes, optional
        level : float
            The confidence level.
        leads : int
            The number of periods before treatment in an event study.
        reference, window, balanced
            As in `Result.event_study`.
        labels : dict, optional
            What to print in place of an outcome, a term, a sample or an estimator.

        Examples
        --------
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> ax = fits.plot()
        """
        events = EventOptions.of(reference, window, balanced)
        return draw(self._fits, kind, ax, level=level, leads=leads, labels=labels, events=events)

    def save(self, path: str | PathLike[str], *, keep: Iterable[Hashable] = ()) -> None:
        """Write the set, with its failures, to one netCDF file that `load` opens.

        Parameters
        ----------
        path : str or Path
        keep : list of column names
            Columns to store besides those that the formula and the options use.

        Examples
        --------
        >>> import tempfile
        >>> import panel_trop as pt
        >>> formula = "l_homicide + l_police ~ post | state + year"
        >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), ["did"], reps=20)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fits.save(f"{folder}/castle.nc")
        ...     len(pt.load(f"{folder}/castle.nc"))
        2
        """
        write(self._fits, path, keep)

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def load(path: str | PathLike[str]) -> Result | ResultSet:
    """Open a saved result, or a saved set of results.

    It prints, tabulates and plots with no refit, and can run its checks. Loading runs no code
    from the file.

    Parameters
    ----------
    path : str or Path
        A file from `Result.save` or `ResultSet.save`.

    Examples
    --------
    >>> import tempfile
    >>> import panel_trop as pt
    >>> result = pt.did("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/prop99.nc")
    ...     pt.load(f"{folder}/prop99.nc").att == result.att
    True
    """
    stored = read(path)
    return ResultSet(stored) if isinstance(stored, Fits) else Result(stored)
