"""What a site lets out of its census: no small count, no extreme, no hash and no file's name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mcfusion.site.policy import Policy
from mcfusion.site.rules import is_dominated, is_small, singles_out, squares
from mcfusion_core.text import counted, quoted
from mcfusion_workers.io.tables.categories import StoredOrder
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import Census
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.regression.profiles import Checksums, OffsetSummary

# An offset is suspect if its logarithm gains more than 3. The exact gain can show its extreme.
_MOST_GAIN = 4


def dropped_for_release(rows: int, policy: Policy) -> tuple[int, list[str]]:
    """A small count becomes none, and a warning."""
    if not is_small(rows, policy):
        return rows, []
    return 0, [
        f"{quoted(policy.site)} dropped fewer than {policy.min_cell} rows for missing values."
    ]


def for_release(census: Census, model: RegressionModel, rows: Rows, policy: Policy) -> Census:
    """The rows have passed `check_terms`, and their numbers were summarised under `min_cell`."""
    profile, site = census.profile, policy.site
    dropped, warnings = dropped_for_release(census.dropped, policy)
    undecided, lacking = dropped_for_release(census.subset.undecided, policy)
    warnings = warnings or lacking
    census = replace(census, subset=census.subset._replace(undecided=undecided))
    if count := len(profile.warnings):
        warnings.append(
            f"{quoted(site)} had {counted(count, 'warning')} on reading its table, which only its "
            "operator can see; ask them."
        )
    columns = {node.key: node for node in model.columns}

    def is_plain(key: str) -> bool:
        values = rows.where(rows.has_value(columns[key])).numbers(columns[key])
        return not (is_dominated(squares(values), policy) or singles_out(values, policy))

    offset, unlogged = profile.offset, model.unlogged_offset
    if offset and unlogged and not is_dominated(squares(rows.numbers(unlogged)), policy):
        gain = max(0, min(_MOST_GAIN, round(offset.gain_from_log)))
        offset = OffsetSummary(offset.values, gain)
    else:
        offset = None
    tested = {node.key: texts for node, texts in model.tested_texts.items()}
    profile = replace(
        profile,
        table=site,
        rows_read=census.kept + dropped + census.weightless,
        warnings=tuple(warnings),
        labels={
            key: _common(counts, tested.get(key, []), census.kept, policy)
            for key, counts in profile.labels.items()
        },
        value_labels={},
        numbers={key: summary for key, summary in profile.numbers.items() if is_plain(key)},
        offset=offset,
        checksums=Checksums(total=0, parity=0, distinct_rows=0),
    )
    missing = {
        name: count
        for name, count in census.missing.items()
        if count >= policy.min_cell and not is_small(dropped - count, policy)
    }
    orders = [
        _of_labels(order, set(labels)) if order and labels else None
        for order, labels in zip(census.orders, census.labels, strict=True)
    ]
    return replace(
        census, table=site, dropped=dropped, missing=missing, orders=orders, profile=profile
    )


def _common(
    counts: Mapping[str, int], tested: list[str], rows: int, policy: Policy
) -> dict[str, int]:
    """If the others would leave a small count by subtraction, only the texts that are tested."""
    common = {label: count for label, count in counts.items() if count >= policy.min_cell}
    if is_small(rows - sum(common.values()), policy):
        return {label: common[label] for label in tested if label in common}
    return common


def _of_labels(order: StoredOrder, labels: set[str]) -> StoredOrder:
    """A file may list categories that no usable row has."""
    kept = [k for k, label in enumerate(order.labels) if label in labels]
    codes = tuple(order.codes[k] for k in kept) if order.codes else ()
    return StoredOrder(tuple(order.labels[k] for k in kept), order.ranked, codes)
