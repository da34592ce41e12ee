"""What users of R, brms and Stata type in a formula, and what it is called here."""

from __future__ import annotations

import keyword
import re

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_SPELLINGS = {
    r"\b(survival|splines|stats|base)::": "",
    r"(?<![\w.])(as[._])?factor ?\(": "C(",
    r"(?<![\w.])as\.Date ?\(": "days(",
}
# Python's words have the precedence that these signs have in R.
_LOGIC = {"&": " and ", "|": " or ", "!": " not "}
BOTH_BOUNDS = "Boundary_knots"
"""R's `Boundary.knots`, since the name of an option in Python can have no dot."""
_COLUMN = r"(?<![\w.])(?!in%)[^\W\d][\w.]*+(?! ?\()"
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
    ("s", "te", "rcs", "pspline"): "for a smooth curve write `ns(x, df=4)` or `bs(x, df=5)`",
    ("interaction",): "write `a:b`",
    ("c",): "write `C(name)` for categories, or `cbind(successes, failures)` for an outcome",
    ("trials",): "write the outcome as `successes | trials(n)`",
    ("weights",): "name the column in the entry's `weights`",
    ("exposure",): "write `offset(log(exposure))`",
    ("cluster",): (
        "a posterior has no robust variance, so give each cluster an effect with `(1 | id)`. The "
        "coefficients then compare rows within a cluster"
    ),
    ("frailty", "frailty.gaussian", "frailty.gamma"): "for a normal frailty write `(1 | id)`",
    ("cens",): "write the outcome as `y | cens(column)`, or for times as `Surv(time, event)`",
    ("tt",): "split each row at set times, and write `Surv(start, stop, event) ~ x:C(period)`",
    ("difftime",): "write `days(end) - days(start)`",
    ("is.na",): "rows with a missing value are dropped, so store the test as a column",
}


def respelled(text: str) -> str:
    """A part of a formula that has no quotes."""
    for theirs, ours in _SPELLINGS.items():
        text = re.sub(theirs, ours, text)
    return text


def as_python(text: str) -> str:
    """For Python's parser, which cannot read `!`, or names such as `yield` and `PM2.5`."""

    def translated(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] in "\"'" or word in ("True", "False", *_LOGIC):
            return _LOGIC.get(word, word)
        if word == "Boundary.knots":
            return BOTH_BOUNDS
        if all(x.isidentifier() and not keyword.iskeyword(x) for x in word.split(".")):
            return word
        return f" Q({word.strip('`')!r}) "

    return re.sub(rf"{QUOTED}|{_COLUMN}|[&|]|!(?!=)", translated, text).strip()


def equivalent(function: str) -> str | None:
    """The cure for a function that belongs to another program."""
    return next((cure for names, cure in _EQUIVALENTS.items() if function in names), None)


def syntax_cure(text: str) -> str | None:
    """For text that is no expression here."""
    if name := re.search(r"\b([ai]s\.\w+) ?\(", text):
        return equivalent(name[1])
    if "%in%" in text.replace(" ", ""):
        return 'test each value, as in `I((x == "a") | (x == "b"))`'
    if re.search(r"\w\$\w", text):
        return "name the column alone, without its table and `$`"
    if re.search(r"&&|\|\|| (and|or) ", text):
        return "join tests with `&` or `|`, as in `I((x > 0) & (x < 1))`"
    if re.fullmatch(r"[^(=]*[^=!<>]=[^=]*", text):
        return "test for equality with `==`"
    return None


def means_censored(name: str) -> bool:
    """Of a column or a label, such as CDISC's `CNSR`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).casefold()
    found = re.search(r"cnsr\b|\b(cens|censor(ed|ing)?|alive|survived)\b", words)
    return bool(found) and not re.search(r"\b(not?|non|un)\b", words)
