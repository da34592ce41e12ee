"""The sums of a normal model, as a site lets them out."""

from __future__ import annotations

import numpy as np

from mcfusion.site.rules import Leverage, Refused, is_small
from mcfusion.site.shard import SiteShard
from mcfusion_core.glm.bounds.normal_blocks import NormalSums
from mcfusion_core.glm.design_matrix import dense
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import quoted


def sums_for_release(sums: NormalSums, shard: SiteShard) -> NormalSums:
    _check_groups(shard)
    blocks = [block._replace(factor=_principal_axes(block.factor)) for block in sums.blocks]
    return sums._replace(blocks=blocks)


def _principal_axes(factor: Matrix) -> Matrix:
    """A factor with the same sums of products, and that depends on nothing else.

    Where a column is zero, as the intercept is within groups, QR leaves a row of the table in R.
    """
    sizes = np.linalg.norm(factor, axis=0)
    _, lengths, axes = np.linalg.svd(factor / (sizes + 1e-300), full_matrices=False)
    largest = np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)
    scaled: Matrix = lengths[:, None] * np.sign(largest) * axes * sizes
    return scaled


def _check_groups(shard: SiteShard) -> None:
    """There are sums within the groups, and over the means of those of each size."""
    if not (grouping := shard.integrated):
        return
    rows, policy = shard.unmerged.observations, shard.policy
    keys = shard.unmerged.memberships[grouping].keys
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    sizes = np.bincount(codes, rows.weight)[codes]
    if any(is_small(count, policy) for count in np.unique(sizes, return_counts=True)[1]):
        raise Refused(
            "min_cell",
            f"the groups of {quoted(grouping.name)} are summed by size, and those of one size "
            f"have fewer than {policy.min_cell} rows between them",
        )
    table = np.column_stack([dense(rows.design), rows.y.values - rows.offset])
    alone = (rows.weight > policy.max_leverage * sizes) & (policy.min_cell > 1)
    for size in np.unique(sizes[alone]):
        chosen, what = sizes == size, "the sums over the groups of one size"
        Leverage(table[chosen], policy).check(what, rows.weight[None, chosen])
    # A column that is constant within groups must become exactly zero.
    table -= table[first][codes]
    for column in table.T:
        column -= np.bincount(codes, rows.weight * column)[codes] / sizes
    Leverage(table, policy).check("the sums of squares within groups", rows.weight[None])
