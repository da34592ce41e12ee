"""A log density to second order."""

from typing import NamedTuple

from mcfusion_core.numerics.arrays import Matrix, Vector


class Expansion(NamedTuple):
    """At one point: shapes (), (d,) and (d, d)."""

    value: float
    gradient: Vector
    hessian: Matrix
