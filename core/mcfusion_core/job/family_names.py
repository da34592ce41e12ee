"""The regression families, which are the files of one folder.

They are listed and not imported, so that reading a job loads none of the mathematics.
"""

from __future__ import annotations

import difflib
from importlib import import_module
from pkgutil import iter_modules

from mcfusion_core.text import listed, quoted

PACKAGE = "mcfusion_core.families"
# What other programs and textbooks call them.
_SYNONYMS = {
    "gaussian": ("normal", "linear", "lm", "ols", "continuous", "tobit"),
    "bernoulli": ("logistic", "logit", "probit", "binary"),
    "negative_binomial": (
        "nb",
        "nb2",
        "negbin",
        "negbinomial",
        "nbinom",
        "nbinom2",
        "quasipoisson",
    ),
    "zero_inflated_poisson": ("zip", "zipoisson", "zeroinfl"),
    "zero_inflated_negative_binomial": ("zinb", "zinegbin", "zero_inflated_negbinomial"),
    "beta": ("betareg", "beta_family"),
    "student_t": ("t", "student", "robust"),
    "ordinal": ("cumulative", "ordered", "polr", "ologit"),
    "categorical": ("multinomial", "softmax", "mlogit"),
    "weibull": ("survreg", "aft"),
    "cox": ("coxph", "survival"),
}


def family_names() -> list[str]:
    return sorted(module.name for module in iter_modules(import_module(PACKAGE).__path__))


def known_family(name: object) -> object:
    if name not in (names := family_names()):
        word = str(name).casefold().removesuffix("()")
        meant = next((x for x in names if word in _SYNONYMS.get(x, ())), word)
        # A looser match of spelling would lead to an unrelated family.
        close = difflib.get_close_matches(meant[:200], names, n=1, cutoff=0.8)
        cure = f"did you mean {quoted(close[0])}?" if close else f"use one of {listed(names, 20)}"
        raise ValueError(f"{quoted(name)} is not allowed; {cure}")
    return name
