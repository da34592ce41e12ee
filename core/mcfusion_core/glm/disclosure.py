"""What an analysis may let out of an owner's rows. Only a site withholds anything."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector


@dataclass(frozen=True)
class Disclosure:
    min_cell: int = 1
    """The fewest rows behind a figure, as the table has them and whatever their weights."""
    max_share: float = 1.0
    """One row's greatest share of a sum."""
    digits: int | None = None
    """That are kept of a figure which is given at every draw."""

    def hides(self, rows: float) -> bool:
        return 0 < rows < self.min_cell

    def hidden(self, rows: Vector, already: Mask | bool = False) -> Mask:
        """Of cells whose total is known: the small ones, and more until none can be subtracted."""
        small: Mask = (rows > 0) & ((rows < self.min_cell) | already)
        for cell in np.argsort(rows, kind="stable"):
            if small.any() and (small.sum() < 2 or self.hides(rows[small].sum())):
                small[cell] |= rows[cell] > 0
        return small

    def hidden_in_table(self, rows: Matrix) -> Mask:
        """The same for a table with both its margins known. A hidden line hides all its cells."""
        hidden: Mask = (self.hidden(rows.sum(1))[:, None] | self.hidden(rows.sum(0))) & (rows > 0)
        while True:
            before = hidden.sum()
            for table, marks in ((rows, hidden), (rows.T, hidden.T)):
                marks[:] = [*map(self.hidden, table, marks)]
            if hidden.sum() == before:
                return hidden

    def merged(self, rows: Matrix) -> Indices:
        """For each column of counts, the neighbour that takes it in so that no count is small."""
        targets, held, first = np.zeros(rows.shape[1], np.int64), np.zeros(len(rows)), 0
        for cell, counts in enumerate(rows.T):
            held += counts
            if held.min() >= self.min_cell:
                targets[first:], held[:], first = cell, 0, cell + 1
        return targets

    def rounded(self, values: Matrix) -> Matrix:
        """Thousands of sums to all their digits could be solved for the rows."""
        if self.digits is None:
            return values
        sizes = np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
        units = 10.0 ** (sizes + 1 - self.digits)
        coarse: Matrix = np.round(values / units) * units
        return coarse
