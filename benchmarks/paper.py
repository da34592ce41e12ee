"""Redraw the paper's three figures and measure its table: `make paper`.

It writes docs/figures/ and the tables in docs/paper.md. Run it on a quiet machine.
"""

import warnings
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.pages import DOCS, hardware, rewrite
from mcfusion import Result, fuse
from mcfusion.report.charts import funnel
from mcfusion.report.figures import COLOURS, FUSED, MUTED
from mcfusion.report.numbers import rounded
from mcfusion_core.numerics.arrays import Vector

DRAWS = 10_000
SEEDS = range(1, 6)
BRIDGE_TIMES = (0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6)

QUARTIC = {"sub_posteriors": [{"kind": "density", "log_density": "-x^4/8", "copies": 4}]}
BETA = {
    "parameters": {"u": {"lower": 0, "upper": 1}},
    "sub_posteriors": [
        {"kind": "distribution", "family": "beta", "args": {"a": 1.8, "b": 1.2}, "copies": 5}
    ],
}
# Each method's name in the paper, with the seconds and the Q rate that the paper gives.
PRINTED = {
    "consensus": ("Consensus Monte Carlo", "0.05", "–"),
    "bm": ("Algorithm 1", "0.36", "0.139"),
    "ou": ("Algorithm 2", "4.05", "0.011"),
}
STYLES = {"bm": ("-", FUSED), "ou": ("-", COLOURS[1]), "consensus": ("--", COLOURS[2])}


def runs(job: dict[str, Any], method: str, bridge_time: float | None = None) -> list[Result]:
    """The algorithm as printed, once for each seed."""
    settings = {"method": method, "T": bridge_time, "precondition": False, "draws": DRAWS}
    return [fuse(job | settings | {"seed": seed}, local=True, progress=False) for seed in SEEDS]


def seconds(results: list[Result]) -> float:
    return median(result.document.seconds.sampling for result in results)


def q_rate(results: list[Result]) -> float | None:
    if results[0].guarantee != "exact":
        return None
    _, tested, passed = np.sum([[s.total for s in funnel(r.document)] for r in results], axis=0)
    return float(passed / tested)


def blank(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 3.8), dpi=130, layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_densities(
    direct: Vector, methods: dict[str, list[Result]], grid: Vector, bandwidth: float
) -> Figure:
    def density(values: Vector) -> Any:
        return stats.gaussian_kde(values, bandwidth / values.std(ddof=1))(grid)

    figure, axes = blank(methods["bm"][0].parameters[0], "density")
    axes.plot(grid, density(direct), color=MUTED, alpha=0.35, linewidth=6, label="direct draws")
    for method, (first, *_) in methods.items():
        dashes, colour = STYLES[method]
        axes.plot(grid, density(first.values[:, 0]), dashes, color=colour, label=method)
    axes.set(xlim=grid[[0, -1]], ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    return figure


def draw_times(sweep: dict[float, list[Result]]) -> Figure:
    figure, axes = blank("T", f"seconds for {DRAWS:,} draws")
    axes.plot(list(sweep), [seconds(results) for results in sweep.values()], "o-", color=FUSED)
    axes.set(xlim=(0, None), ylim=(0, None))
    return figure


def tables(quartic: dict[str, list[Result]], sweep: dict[float, list[Result]]) -> str:
    rows = [
        f"| {name} | `{method}` | {printed} | {rounded(seconds(quartic[method]), digits=2)} "
        f"| {rate} | {rounded(q_rate(quartic[method]))} |"
        for method, (name, printed, rate) in PRINTED.items()
    ]
    fastest = min(sweep, key=lambda time: seconds(sweep[time]))
    lines = [
        "| algorithm | `method` | seconds, paper | seconds, here | Q rate, paper | Q rate, here |",
        "|---|---|--:|--:|--:|--:|",
        *rows,
        "",
        f"For the Beta example the fastest T here is {fastest:g}, at "
        f"{rounded(seconds(sweep[fastest]), digits=2)} s. The paper's is about 2.",
        "",
        hardware(),
    ]
    return "\n".join(lines)


def main() -> None:
    warnings.filterwarnings("ignore", "Consensus")
    rng = np.random.default_rng(1)
    quartic = {method: runs(QUARTIC, method, 1) for method in ("bm", "ou")}
    quartic["consensus"] = runs(QUARTIC, "consensus")
    sweep = {time: runs(BETA, "bm", time) for time in BRIDGE_TIMES}
    beta = {"bm": sweep[3], "consensus": runs(BETA, "consensus")}
    light_tailed = stats.gennorm(4, scale=2**0.25).rvs(DRAWS, random_state=rng)
    figures = {
        "quartic": draw_densities(light_tailed, quartic, np.linspace(-2.5, 2.5, 400), 0.25),
        "beta": draw_densities(rng.beta(5, 2, DRAWS), beta, np.linspace(0, 1, 400), 0.04),
        "time": draw_times(sweep),
    }
    for name, figure in figures.items():
        figure.savefig(DOCS / "figures" / f"paper-{name}.png")
    text = tables(quartic, sweep)
    print(text)
    rewrite(DOCS / "paper.md", "measured", text)


if __name__ == "__main__":
    main()
