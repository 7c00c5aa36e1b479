"""The spacing of the periods, as positions with no labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

from panel_trop.aliases import Positions
from panel_trop.exceptions import PanelTropWarning, UnevenSpacingWarning


@dataclass(frozen=True, eq=False)
class Spacing:
    """Where the periods stand among those that the calendar would have with none absent.

    Attributes
    ----------
    slots : (T,) array
        Counts the absent periods, but not closures that recur, such as weekends. On an irregular
        calendar it is the position.
    ticks : (T,) array
        Counts the closures too.
    cycles : pairs
        The ticks in each cycle that has closures, and how many of them are open.
    doubt : str
        Says where the spacing is uneven, if the slots may not be what a user means.
    """

    slots: Positions
    ticks: Positions
    cycles: tuple[tuple[int, int], ...] = ()
    doubt: str = ""

    def __getitem__(self, periods: slice) -> Spacing:
        slots = self.slots[periods]
        ticks = self.ticks[periods]
        return replace(self, slots=slots - slots[:1], ticks=ticks - ticks[:1])

    def _counts_closures(self, season: float | None) -> bool:
        """On working days, a season of 5 counts those, and one of 7 the weekends too."""
        return any(
            season and (season == whole or (season % whole == 0 and season % open_ != 0))
            for whole, open_ in self.cycles
        )

    def positions(self, season: float | None = None) -> Positions:
        """Return each period's place, as a season of this length counts."""
        return self.ticks if self._counts_closures(season) else self.slots

    def notices(self, user: str, season: float | None = None) -> list[PanelTropWarning]:
        """Warn if the calendar is irregular. `user` names what relies on the spacing."""
        message = (
            f"{self.doubt}, but {user} counts periods by position. If a period is absent for "
            "every unit, add rows for it with a missing outcome."
        )
        certain = not self.doubt or self._counts_closures(season)
        return [] if certain else [UnevenSpacingWarning(message)]
