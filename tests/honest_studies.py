"""Simulated tables of studies with no slip in them. Run it to count the false alarms."""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import expit

from mcfusion_core.checks import Check
from mcfusion_core.job.entries import StudiesEntry
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.studies.reading import read_studies
from mcfusion_workers.kinds.studies.slips import slips_across

WAYS = ["counts", "small round counts", "errors", "intervals", "ratios", "means"]


def slips(*entries) -> list[str]:
    parsed = [StudiesEntry(**entry) for entry in entries]
    tables = [table for entry in parsed for table in read_studies(0, entry, Access())]
    warnings = [*(line for table in tables for line in table.warnings), *slips_across(tables)]
    return list(filter(Check.behind, warnings))


def honest_entry(way, generator):
    """From 3 to 40 studies, rounded as in print, in any order or sorted."""
    count = generator.choice([3, 4, 5, 6, 8, 10, 13, 20, 40])
    effects = generator.normal(generator.normal(0, 0.5), generator.choice([0, 0.1, 0.3]), count)
    sizes = np.ceil(generator.lognormal(4.3, generator.uniform(0.3, 1.1), count)).astype(int) + 8
    others = sizes + generator.integers(-3, 4, count) * generator.integers(0, 2, count)
    if way == "small round counts":
        sizes = others = generator.choice([10, 15, 20, 25, 30, 40, 50, 60, 100], count)
    se = np.maximum(np.sqrt(generator.uniform(2, 8) / sizes), 0.03)
    y, digits, keys = generator.normal(effects, se), generator.choice([2, 3]), {}
    if "counts" in way:
        risk = generator.normal(generator.uniform(-3.5, 0), 0.4, count)
        columns = {
            "events_treated": generator.binomial(sizes, expit(risk + effects)),
            "events_control": generator.binomial(others, expit(risk)),
        } | {"n_treated": sizes, "n_control": others}
    elif way == "means":
        sd, columns = generator.lognormal(2, 0.3, count), {}
        for arm, size, shift in (("treated", sizes, effects), ("control", others, 0)):
            columns[f"mean_{arm}"] = generator.normal(50 + sd * shift, sd / size**0.5).round(1)
            columns[f"sd_{arm}"] = (sd * (generator.chisquare(size - 1) / size) ** 0.5).round(1)
            columns[f"n_{arm}"] = size
    elif way == "errors":
        columns = {"estimate": y, "se": se}
    else:
        columns = {"estimate": y, "lower": y - 1.96 * se, "upper": y + 1.96 * se}
        if way == "ratios":
            columns = {key: np.maximum(np.exp(logs), 0.01) for key, logs in columns.items()}
            keys = {"scale": "ratio"}
    table = pd.DataFrame(columns).round(digits)
    if generator.random() < 0.7:
        table["study"] = [f"Trial {number}" for number in range(count)]
    if generator.random() < 0.4:
        table = table.iloc[np.argsort([y, se, -se][generator.integers(3)])]
    return {"kind": "studies", "data": table} | keys


if __name__ == "__main__":
    seeded, tables = np.random.default_rng(2), int(sys.argv[1])
    for name in WAYS:
        found = [slips(honest_entry(name, seeded)) for _ in range(tables)]
        print(f"{name}: {sum(map(bool, found))} of {tables}")
        for line in Counter(line for lines in found for line in lines):
            print("   ", line[:150])
