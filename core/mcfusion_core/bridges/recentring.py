"""Tilts that make every factor peak where the product does. They sum to zero, so they cancel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcfusion_core.envelopes.newton import newton_mode
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.expressions.peak import peak_frame
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.problem import Problem, Product

# A tilt of less than this for each of the product's widths changes nothing.
_NEGLIGIBLE = 0.02


def recentred(
    problem: Problem, draw_from: Callable[[int, Product], object]
) -> list[Product] | None:
    """The factors, tilted wherever that is valid, or None if there is nothing to gain.

    A tilt is valid if `draw_from` finds that the tilted factor can be normalised and drawn from.
    """
    factors = [problem.product_of([index]) for index in range(len(problem.descriptions))]
    if not all(one.can(Differentiable) or one.closed_form for one in problem.descriptions):
        return None
    try:
        whole = problem.product
        frame = (
            newton_mode(whole, problem.executor).frame
            if whole.remote_factors
            else peak_frame(whole.closed_form)
        )
    except InvalidInput:
        return None
    slopes = {
        c: factor.expand(problem.executor, frame.origin).gradient
        for c, factor in enumerate(factors)
    }
    while len(slopes) > 1:
        mean = np.mean(list(slopes.values()), axis=0)
        tilts = {index: mean - slope for index, slope in slopes.items()}
        if not max(np.abs(tilt @ frame.basis).max() for tilt in tilts.values()) > _NEGLIGIBLE:
            break
        tilted = list(factors)
        for index, tilt in tilts.items():
            density = factors[index].closed_form.tilted(tilt, frame.origin)
            tilted[index] = replace(factors[index], closed_form=density)
            try:
                draw_from(index, tilted[index])
            except Unsuitable:
                del slopes[index]
        if len(slopes) == len(tilts):
            return tilted
    return None
