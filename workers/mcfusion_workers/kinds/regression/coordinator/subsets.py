"""What the user is told of an entry's `subset`."""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, quoted
from mcfusion_workers.kinds.regression.messages import Census, ModelText


def review_subset(text: ModelText, censuses: Sequence[Census]) -> tuple[list[str], list[str]]:
    """Notes and warnings, given the censuses of that entry's shards."""
    if text.subset is None:
        return [], []
    subset = f"The subset {quoted(text.entry.subset)}"
    kept, outside = sum(x.kept for x in censuses), sum(x.subset.outside for x in censuses)
    found = {test for census in censuses for test in census.subset.texts_found}
    pairs = (node.compared_text for node in text.subset.walk() if node.text not in found)
    unseen = [
        f"{quoted(x)} was not found in {quoted(node.value)}" for node, x in filter(None, pairs)
    ]
    if outside and not kept:
        cause = "; ".join([f"keeps none of {counted(outside, 'row')}", *unseen])
        raise InvalidInput(f"{cause}; correct it", f"sub_posteriors[{text.index}].subset")
    warnings = [f"{subset} may be misspelt: {one}." for one in unseen]
    if undecided := sum(census.subset.undecided for census in censuses):
        warnings.append(f"{subset} left out {counted(undecided, 'row')} for missing values.")
    return [f"{subset} kept {kept:,} of {counted(kept + outside, 'row')}."], warnings
