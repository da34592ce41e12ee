"""Rewrites the table of requests in docs/privacy.md from their docstrings, for `make schema`."""

import inspect
import re
from pathlib import Path

from mcfusion_core.runtime.requests import REQUESTS
from mcfusion_workers.runtime.startup import prepare

PAGE = Path(__file__).parents[1] / "docs" / "privacy.md"
TABLE = re.compile(r"(?<=<!-- requests -->\n).*(?=<!-- /requests -->)", re.DOTALL)
# In the order in which a job sends them.
PACKAGES = (
    "mcfusion_workers.kinds.shards",
    "mcfusion_workers",
    "mcfusion_core.model",
    "mcfusion_core.",
    "mcfusion_core.analyses",
)


def table():
    prepare()
    kinds = [kind for kind in REQUESTS.values() if kind.__module__.startswith(PACKAGES)]

    def place(kind):
        package = max((x for x in PACKAGES if kind.__module__.startswith(x)), key=len)
        return PACKAGES.index(package), kind.__module__, inspect.getsourcelines(kind)[1]

    rows = [
        f"| `{kind.__name__}` | {' '.join(kind.__doc__.split())} |\n"
        for kind in sorted(kinds, key=place)
    ]
    return "| request | the owner sends |\n|---|---|\n" + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text()))
