"""Finding the group terms of a formula, such as `(1 + x | site)`, as lme4 writes them."""

from __future__ import annotations

import re
from typing import NamedTuple

from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.expressions import QUOTED, FormulaError


class GroupTermText(NamedTuple):
    slopes: str
    groups: str
    correlated: bool


def split_group_terms(text: str) -> tuple[str, list[GroupTermText]]:
    """The right-hand side without its group terms, and those."""
    masked = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    terms, fixed, copied, depth, opened = [], "", 0, 0, 0
    bars: list[int] = []
    for position, sign in enumerate(masked):
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "(" and depth == 1:
            opened, bars = position, []
        elif sign == "|" and depth == 1:
            bars.append(position)
        elif sign == ")" and depth == 0 and bars and not re.search(r"\w\s*$", masked[:opened]):
            before, after = masked[copied:opened].rstrip(), masked[position + 1 :].lstrip()
            whole = text[opened : position + 1]
            if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
                raise FormulaError(f"{quoted(whole)} can only be added; put a `+` before it")
            sides = text[opened + 1 : bars[0]], text[bars[-1] + 1 : position]
            if bars[-1] > bars[0] + 1 or not all(side.strip() for side in sides):
                raise FormulaError(f"cannot read {quoted(whole)}; write it as in `(1 + x | site)`")
            terms.append(GroupTermText(*sides, correlated=len(bars) == 1))
            fixed += text[copied : copied + len(before)].removesuffix("+")
            copied, bars = position + 1, []
    fixed += text[copied:]
    return fixed if fixed.strip() else "1", terms
