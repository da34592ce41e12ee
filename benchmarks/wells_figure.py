"""Draws the README's picture."""

from pathlib import Path

from mcfusion import fuse

ROOT = Path(__file__).parents[1]
WELLS = {
    "kind": "regression",
    "family": "bernoulli",
    "formula": "switched ~ arsenic + distance",
    "data": ROOT / "examples" / "data" / "wells.csv",
    "shards": 4,
    "prior": {"sd": 2.5},
}


def main() -> None:
    job = {"sub_posteriors": [WELLS], "method": "bm", "draws": 10_000, "seed": 1}
    figure = fuse(job, local=True).plot()
    figure.suptitle("Who switches wells? Exact draws from the product of four shards", fontsize=11)
    figure.savefig(ROOT / "docs" / "figures" / "wells.png", dpi=150)


if __name__ == "__main__":
    main()
