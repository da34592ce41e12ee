"""An expression that is only evaluated at draws. Unlike a log density, it may jump."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.functions import Primitive
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.expressions.program import Program
from mcfusion_core.expressions.vocabulary import FUNCTIONS
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import quoted, suggestion

_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_SIGN_OUTSIDE_BACKTICKS = re.compile(r"`[^`]*`|([<>]=?)")
_FUNCTIONS = FUNCTIONS | {
    name: replace(function, symbolic=type(name, (Primitive,), {"value": function.on_arrays}))
    for name, function in FUNCTIONS.items()
    if function.symbolic is None
}


def _is_unreported_effect(name: str, known: Collection[str]) -> bool:
    """Such as `1|site[Leeds]`, where the draws have no effect of that term."""
    effect = re.fullmatch(r"(.+\|[^\[]+\[).*\]", name)
    return effect is not None and not any(other.startswith(effect[1]) for other in known)


class Quantity:
    """A number, or a comparison such as `0 < a < b`, which is 1 where it holds and otherwise 0."""

    def __init__(self, text: str, field: str, known: Collection[str]) -> None:
        self._field = field
        if text.strip() in known:
            text = f"`{text.strip()}`"
        signs = [sign for sign in _SIGN_OUTSIDE_BACKTICKS.finditer(text) if sign[1]]
        self._comparisons = [_COMPARISONS[sign[1]] for sign in signs]
        cuts = [0, *(end for sign in signs for end in sign.span()), len(text)]
        try:
            sides = [
                parse_expression(text[start:stop], field, known, functions=_FUNCTIONS)
                for start, stop in zip(cuts[::2], cuts[1::2], strict=True)
            ]
            self.names = tuple(dict.fromkeys(name for _, names in sides for name in names))
            if unknown := [name for name in self.names if name not in known]:
                cure = suggestion(unknown[0], known)
                if _is_unreported_effect(unknown[0], known):
                    cure = "for a single group's effect, set `group_effects: draws`"
                raise InvalidInput(f"there is no parameter {quoted(unknown[0])}; {cure}", field)
        except InvalidInput as error:
            odd = [x for x in known if not x.isidentifier() and x in text and f"`{x}`" not in text]
            if odd and re.search(r"[^\w\[\],]", name := max(odd, key=len)):
                raise InvalidInput(f"write {quoted(name)} with its backticks", field) from error
            raise
        if not self.names:
            raise InvalidInput(f"this is a constant; {suggestion('', known)}", field)
        self._program = Program([side for side, _ in sides], self.names)

    def __call__(self, columns: Mapping[str, Vector]) -> Vector:
        inputs = [columns[name] for name in self.names]
        with np.errstate(all="ignore"):
            sides = np.array([np.broadcast_to(x, len(inputs[0])) for x in self._program(inputs)])
        undefined = np.isnan(sides).any(0) if self._comparisons else ~np.isfinite(sides[0])
        if undefined.any():
            row = undefined.argmax()
            point = ", ".join(f"{name} = {columns[name][row]:.4g}" for name in self.names)
            raise InvalidInput(
                f"this is not a finite number at the draw {point}; "
                "use an expression that is defined wherever the parameters can be",
                self._field,
            )
        if not self._comparisons:
            return np.asarray(sides[0], dtype=float)
        holds = [
            test(a, b) for test, a, b in zip(self._comparisons, sides, sides[1:], strict=False)
        ]
        return np.asarray(np.all(holds, axis=0), dtype=float)
