"""What users of R, brms and Stata type in a formula, and what it is called here."""

from __future__ import annotations

import re

_AS_FACTOR = re.compile(r"(?<![\w.])(as[._])?factor ?\(")
_EQUIVALENTS = {
    ("relevel", "fct_relevel"): 'choose the reference with `C(group, Treatment("level"))`',
    ("ordered", "as.ordered"): 'write `C(group, Poly, levels=["low", "high"])`',
    (
        "as.numeric",
        "as.integer",
        "int",
        "float",
    ): "remove it: numbers and tests are numbers already",
    ("as.character", "str"): "write `C(name)` for categories",
    ("ifelse", "where"): "write a test, which is 1 or 0, as in `I(x > 0)` or `I((x > 0) * z)`",
    ("cut",): "write tests, as in `I(x > 30) + I(x > 50)`, or cut the column in the table",
    ("s", "te", "rcs", "pspline"): "for a smooth curve write `bs(x, df=5)`",
    ("interaction",): "write `a:b`",
    ("c",): "write `C(name)` for categories, or `cbind(successes, failures)` for an outcome",
    ("trials",): "write the outcome as `successes | trials(n)`",
    ("weights",): "name the column in the entry's `weights`",
    ("exposure",): "write `offset(log(exposure))`",
}


def respelled(text: str) -> str:
    """A part of a formula that has no quotes."""
    return _AS_FACTOR.sub("C(", text)


def equivalent(function: str) -> str | None:
    """The cure for a function that belongs to another program."""
    return next((cure for names, cure in _EQUIVALENTS.items() if function in names), None)


def syntax_cure(text: str) -> str | None:
    """For text that is no expression here."""
    if name := re.search(r"\b(as\.\w+) ?\(", text):
        return equivalent(name[1])
    if "%in%" in text.replace(" ", ""):
        return 'test each value, as in `I((x == "a") | (x == "b"))`'
    if re.search(r"\w\$\w", text):
        return "name the column alone, without its table and `$`"
    if re.search(r"&&|\|\|", text):
        return "join tests with `&` or `|`, as in `I((x > 0) & (x < 1))`"
    if re.fullmatch(r"[^(=]*[^=!<>]=[^=]*", text):
        return "test for equality with `==`"
    return None
