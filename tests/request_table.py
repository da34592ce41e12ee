"""Rewrites the tables of what owners and sites send from the code, for `make schema`."""

import inspect
import re
from pathlib import Path

from mcfusion.site.requests import RELEASES
from mcfusion_core.runtime.requests import REQUESTS
from mcfusion_workers.runtime.startup import prepare

PAGE = Path(__file__).parents[1] / "docs" / "privacy.md"
TABLE = re.compile(r"(?<=<!-- requests -->\n).*(?=<!-- /requests -->)", re.DOTALL)
SAFEGUARDS = PAGE.with_name("site-safeguards.md")
RELEASED = re.compile(TABLE.pattern.replace("requests", "releases"), re.DOTALL)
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


def releases():
    rows = (f"| {title} | {words} |\n" for title, words in RELEASES.values())
    return "| reply | holds |\n|---|---|\n" + "".join(rows)


if __name__ == "__main__":
    SAFEGUARDS.write_text(RELEASED.sub(lambda _: releases(), SAFEGUARDS.read_text()))
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text()))
