"""Following the product's ridge: its mode in all other parameters, as one parameter moves."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.search.modes import Mode, nearest_mode
from mcfusion_core.smc.target import Slice, Target


@dataclass
class Ridge:
    """One walk along it, outwards from `start`, in the parameter `column`."""

    target: Target
    start: Frame
    column: int
    visited: list[tuple[float, Mode]] = field(default_factory=list)

    @np.errstate(all="ignore")
    def at(self, value: float) -> Mode | None:
        """The other parameters' mode there. None if it has no density, or cannot be found."""
        target, column = self.target, self.column
        if len(self.start.origin) == 1:
            height = float(target.log_density(np.array([[value]]))[0])
            nothing = Frame(np.empty(0), np.empty((0, 0)))
            return Mode(nothing, height, np.empty(0), False) if height > -np.inf else None
        across = Slice(target.problem, column, value, subject=target.subject, calls=target.calls)
        guesses, basis = self._guesses(value)
        heights = across.log_density(guesses)
        if heights.max() == -np.inf:
            return None
        try:
            mode = nearest_mode(across, Frame(guesses[heights.argmax()], basis))
        except (Improper, np.linalg.LinAlgError):
            return None  # So far out, a slice may be flat to within rounding error.
        self.visited.append((value, mode))
        return mode

    def _guesses(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        """The last mode, and where a straight ridge would have taken it. Then its axes."""
        start, column = self.start, self.column
        places = [(start.origin[column], np.delete(start.origin, column))]
        places += [(where, mode.frame.origin) for where, mode in self.visited]
        where, last = places[-1]
        if self.visited and where != places[-2][0]:
            slope = (last - places[-2][1]) / (where - places[-2][0])
        else:
            covariances = start.basis @ start.basis[column]
            slope = np.delete(covariances / covariances[column], column)
        conditional = np.diag(np.delete(1 / np.linalg.norm(start.inverse, axis=0), column))
        basis = self.visited[-1][1].frame.basis if self.visited else conditional
        return np.array([last, last + slope * (value - where)]), basis
