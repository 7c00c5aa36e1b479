"""A covering array: few rows, in which each value of an option meets each value of every other."""

import itertools
import random
from collections import Counter

_TRIES = 4  # candidates for each row
_FEW = 12  # pairs of its own, with which a row may yet be done without


def pairs_in(row):
    """Return the pairs of (option, value) that meet in a row, in a fixed order."""
    return [frozenset(pair) for pair in itertools.combinations(row.items(), 2)]


class Covering:
    """Rows over `table`, which maps options to their values.

    `options_for(value)` names the options that exist with a value of the table's first option.
    `clashes` holds the pairs of (option, value) that cannot share a row. One that is in
    `sparing` is used only where it meets something new.
    """

    def __init__(self, table, options_for, clashes, sparing):
        self.sparing = sparing
        self.table, self.options_for, self.first = table, options_for, next(iter(table))
        self.items = [(option, value) for option in table for value in table[option]]
        self.enemies = {item: set() for item in self.items}
        for one, other in clashes:
            self.enemies[one].add(other)
            self.enemies[other].add(one)

    def _complete(self, row, order, preference):
        """Return `row` with a value for every option, or None if there is no such row."""
        wanted = self.options_for(row[self.first]) if self.first in row else [self.first]
        if self.first in row and not row.keys() <= set(wanted):
            return None
        allowed = {
            option: [
                v for v in self.table[option] if self.enemies[option, v].isdisjoint(row.items())
            ]
            for option in order
            if option in wanted and option not in row
        }
        if not allowed:
            return row
        option = min(allowed, key=lambda option: len(allowed[option]) > 1)
        for value in sorted(allowed[option], key=lambda value: preference(row, (option, value))):
            if found := self._complete(row | {option: value}, order, preference):
                return found
        return None

    def is_possible(self, one, other):
        """Say whether any row can hold both."""
        return other not in self.enemies[one] and bool(
            self._complete(dict([one, other]), list(self.table), lambda row, item: 0)
        )

    def pairs(self):
        """Return every pair of values of two options, possible or not."""
        return [(a, b) for a, b in itertools.combinations(self.items, 2) if a[0] != b[0]]

    def rows(self):
        """Return the array."""
        return self._spared(self._thinned(self._thinned(self._greedy())))

    def _spared(self, rows):
        """Put another value in place of each sparing one whose pairs all meet elsewhere."""
        counts = Counter(pair for row in rows for pair in pairs_in(row))
        for row in rows:
            for option in [option for option in row if (option, row[option]) in self.sparing]:
                plain = next(v for v in self.table[option] if (option, v) not in self.sparing)
                self._lodge([(option, plain)], [row], counts)
        return rows

    def _thinned(self, rows):
        """Drop each row whose own pairs all fit into other rows at no loss."""
        counts = Counter(pair for row in rows for pair in pairs_in(row))
        for row in rows[::-1]:
            if len(own := [pair for pair in pairs_in(row) if counts[pair] == 1]) > _FEW:
                continue
            others = [other for other in rows if other is not row]
            counts.subtract(pairs_in(row))
            for pair in own:
                if not counts[pair]:
                    self._lodge(pair, others, counts)
            if all(counts[pair] for pair in own):
                rows = others
            else:
                counts.update(pairs_in(row))
        return rows

    def _lodge(self, pair, rows, counts):
        """Write a pair into the first row that can spare the values that it replaces."""
        for row in rows:
            new = row | dict(pair)
            replaced = row.items() - new.items()
            lost = (
                frozenset((old, item)) for old in replaced for item in row.items() if item != old
            )
            if (
                new.keys() == self.options_for(new[self.first])
                and all(self.enemies[item].isdisjoint(new.items()) for item in pair)
                and all(counts[pair] > 1 for pair in lost)
            ):
                counts.subtract(pairs_in(row))
                row.update(new)
                counts.update(pairs_in(row))
                return

    def _greedy(self):
        """Choose rows one by one. Only `random()` is used, which no version of Python changes."""
        rng, rows = random.Random(0), []
        unmet = {item: set() for item in self.items}
        for one, other in self.pairs():
            if other not in self.enemies[one]:
                unmet[one].add(other)
                unmet[other].add(one)

        def preference(row, item):
            met, spare = len(unmet[item].intersection(row.items())), item in self.sparing
            return -met, spare, -len(unmet[item]), rng.random()

        def gain(row):
            return sum(len(unmet[item].intersection(row.items())) for item in row.items())

        def rows_needed(item):
            return max(Counter(option for option, _ in unmet[item]).values(), default=0)

        while unmet[one := max(self.items, key=rows_needed)]:
            waiting = Counter(option for option, _ in unmet[one])
            others = [item for item in self.items if item in unmet[one]]
            other = max(others, key=lambda item: (waiting[item[0]], len(unmet[item])))
            if not self.is_possible(one, other):
                unmet[one].remove(other)
                unmet[other].remove(one)
                continue
            orders = (
                sorted(self.table, key=lambda option: rng.random() - len(self.table[option]) / 2)
                for _ in range(_TRIES)
            )
            best = max(
                (self._complete(dict([one, other]), o, preference) for o in orders), key=gain
            )
            for item in best.items():
                unmet[item].difference_update(best.items())
            rows.append({option: best[option] for option in self.table if option in best})
        return rows
