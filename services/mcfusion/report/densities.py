"""Density curves for pictures: from draws, and from a sub-posterior's quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcfusion.report.numbers import Axis
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import Summary

# With fewer draws a panel shows the draws themselves, and with more they are thinned.
FEWEST_DRAWS = 20
MOST_DRAWS = 100_000
# Sub-posteriors drawn in a panel, parameters with a panel, and colours in the style sheet.
MOST_CURVES = 128
MOST_PANELS = 60
MOST_COLOURS = 8
# Grid points of a kernel density estimate.
_BINS = 512
# The axis takes in the sub-posteriors only while the fused density keeps this share of it.
_LEAST_SHARE = 1 / 7


class Curve(NamedTuple):
    x: Vector
    y: Vector


@dataclass(frozen=True)
class Panel:
    """One parameter's fused density over its sub-posteriors'."""

    name: str
    axis: Axis
    top: float
    fused: Curve | None
    rug: Vector
    """The draws themselves, where they are too few for a density."""
    parts: dict[int, Curve]
    """By position in `sub_posteriors`. Magnified where they would lie flat beside their product."""
    remarks: list[str]


def thinned(draws: Matrix, most: int = MOST_DRAWS) -> Matrix:
    return draws if len(draws) <= most else draws[np.arange(most) * len(draws) // most]


def bulk(values: Vector) -> tuple[float, float]:
    """A range that shows the shape: nearly all of a light tail, and the start of a heavy one."""
    least, far_low, low, high, far_high, greatest = np.quantile(
        values, [0, 0.025, 0.05, 0.95, 0.975, 1]
    )
    reach = (high - low) / 2
    return max(least, min(far_low, low - reach)), min(greatest, max(far_high, high + reach))


def from_draws(values: Vector) -> Curve | None:
    """A binned kernel estimate, reflected at its ends so that it holds up at a bound."""
    if len(values) < FEWEST_DRAWS:
        return None
    lower, upper = bulk(values)
    if not lower < upper:
        return None
    places = (values - lower) / (upper - lower)
    density = np.histogram(places, _BINS, (0, 1))[0] * (_BINS / len(values))
    spectrum = np.fft.rfft(np.concatenate([density, density[::-1]]))
    spread = min(np.subtract(*np.quantile(places, [0.75, 0.25])) / 1.35, places.clip(0, 1).std())
    # Silverman's bandwidth blurs separate modes. So take the widest, from there down, whose
    # estimated squared error is within the noise of the least.
    bandwidths = max(1.2 * spread * len(values) ** -0.2, 1 / _BINS) * 2 ** -np.arange(0, 6, 0.5)
    kernels = np.exp(-0.5 * (np.pi * np.outer(bandwidths, np.arange(len(spectrum)))) ** 2)
    noise = 0.5 / len(values)
    variances = noise * (kernels**2).sum(axis=1)
    risks = (1 - kernels) ** 2 @ (np.abs(spectrum / (2 * _BINS)) ** 2 - noise) + variances
    kernel = kernels[np.argmax(risks <= risks.min() + 2 * variances)]
    smooth = np.fft.irfft(spectrum * kernel)[:_BINS].clip(0)
    return Curve(np.linspace(lower, upper, _BINS), smooth / (upper - lower))


def from_quantiles(quantiles: Matrix) -> list[Curve]:
    """For rows of quantiles at the probabilities (i + ½) / n.

    The density is one over the quantile function's slope. That slope is smoothed against normal
    scores, where it is constant for a normal, so smoothing takes out noise and little else.
    """
    count = quantiles.shape[1]
    scores = _normal_scores(count)
    middles = (scores[1:] + scores[:-1]) / 2
    weights = np.exp(-0.5 * (np.subtract.outer(middles, middles) / 0.15) ** 2)
    gaps = np.diff(scores) * (np.diff(quantiles) @ weights) / (np.diff(scores) @ weights)
    density = np.divide(1 / count, gaps, out=np.zeros_like(gaps), where=gaps > 0)
    return list(map(Curve, (quantiles[:, 1:] + quantiles[:, :-1]) / 2, density))


def interpolated(quantiles: Sequence[float], probabilities: Sequence[float]) -> list[float]:
    """Other quantiles from those at (i + ½) / n. It is exact for a normal."""
    scores = [NormalDist().inv_cdf(probability) for probability in probabilities]
    return list(np.interp(scores, _normal_scores(len(quantiles)), quantiles))


def _normal_scores(count: int) -> Vector:
    return np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])


def drawn(summary: Summary) -> list[int]:
    """The sub-posteriors that get a curve: all that have one, or an even spread of very many."""
    known = [index for index, part in enumerate(summary.sub_posteriors) if part.marginals]
    return known[:: max(1, -(-len(known) // MOST_CURVES))]


def colours(summary: Summary) -> dict[int, int]:
    """Which sub-posterior gets which colour. In a crowd, only the furthest from the rest does."""
    indices = drawn(summary)
    if len(indices) > MOST_COLOURS:
        furthest = summary.agreement.furthest
        indices = [index for index in indices if summary.sub_posteriors[index].name == furthest][:1]
    return {index: colour for colour, index in enumerate(indices)}


def panels(summary: Summary, draws: Matrix, names: Sequence[str]) -> list[Panel]:
    """Leaves out a parameter of which nothing at all is known."""
    columns = dict(zip(summary.parameters, thinned(draws).T, strict=True))
    indices = drawn(summary)
    found = (_panel(name, columns[name], _quantiles(summary, indices, name)) for name in names)
    return [panel for panel in found if panel is not None]


def _quantiles(summary: Summary, indices: list[int], name: str) -> dict[int, Vector]:
    marginals = {index: summary.sub_posteriors[index].marginals.get(name) for index in indices}
    return {
        index: np.array(marginal.quantiles)
        for index, marginal in marginals.items()
        if marginal and len(marginal.quantiles) > 2 and np.isfinite(marginal.quantiles).all()
    }


def _panel(name: str, values: Vector, quantiles: dict[int, Vector]) -> Panel | None:
    if not len(values) and not quantiles:
        return None
    fused = from_draws(values)
    parts: dict[int, Curve] = {}
    for count in {len(row) for row in quantiles.values()}:
        alike = {index: row for index, row in quantiles.items() if len(row) == count}
        parts |= dict(zip(alike, from_quantiles(np.array(list(alike.values()))), strict=True))
    axis = _view(values, fused, list(quantiles.values()))
    peaks = [curve.y.max() for curve in parts.values()]
    tall = float(max(peaks, default=0))
    peak = float(fused.y.max()) if fused else tall
    magnified = int(0.5 * peak / tall) if 0 < tall < peak / 4 else 1
    remarks = [f"sub-posteriors’ heights ×{magnified:,}"] if magnified > 1 else []
    if unseen := sum(row[-1] < axis.lower or row[0] > axis.upper for row in quantiles.values()):
        remarks.append(f"{unseen} off the axis")
    if fused and (beyond := np.mean((values < fused.x[0]) | (values > fused.x[-1]))) >= 0.01:
        remarks.append(f"{beyond:.0%} of draws lie further out")
    return Panel(
        name=name,
        axis=axis,
        top=1.06 * min(max(peak, tall), 2.5 * peak) or 1.0,
        fused=fused,
        rug=values[: 0 if fused else FEWEST_DRAWS],
        parts={index: Curve(x, y * magnified) for index, (x, y) in parts.items()},
        remarks=remarks,
    )


def _view(values: Vector, fused: Curve | None, quantiles: list[Vector]) -> Axis:
    ends = list(fused.x[[0, -1]] if fused else values)
    if not quantiles:
        return Axis.around(min(ends), max(ends))
    lows, highs = np.transpose(
        [(row[len(row) // 40], row[-1 - len(row) // 40]) for row in quantiles]
    )
    trim = 0.15 if len(quantiles) > MOST_COLOURS else 0
    lower, upper = min([np.quantile(lows, trim), *ends]), max([np.quantile(highs, 1 - trim), *ends])
    if fused:
        left, right = ends[0] - lower, upper - ends[1]
        room = (ends[1] - ends[0]) * (1 / _LEAST_SHARE - 1)
        if left + right > room:
            lower = ends[0] - min(left, max(room / 2, room - right))
            upper = ends[1] + min(right, max(room / 2, room - left))
    return Axis.around(lower, upper)
