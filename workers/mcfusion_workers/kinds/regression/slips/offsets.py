"""An exposure that was given as the offset, where its logarithm was meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.owner.profile import plain_offset
from mcfusion_workers.kinds.regression.slips.sites import PooledNumbers, Survey

_LOGGED = re.compile(r"log|(^|[ _.])ln|ln$", re.IGNORECASE)
# With a larger sd, the rows' means would differ by dozens of powers of ten.
_IMPOSSIBLE_SD = 20


def check(survey: Survey) -> Iterator[str]:
    for model in survey.models:
        node = plain_offset(model)
        sums = [x.offset for x in survey.profiles if x.offset and plain_offset(x.model) == node]
        offset = PooledNumbers([part.offset for part in sums])
        if node is None or not sums or offset.lower < 0:
            continue
        fault = (
            f"the offset {quoted(node.text)}, which is {offset.mean:.3g} ± {offset.sd:.3g}, is "
            "added to the logarithm of the mean"
        )
        cure = f"if it is an exposure, write {quoted(f'offset(log({node.text}))')}"
        if offset.sd > _IMPOSSIBLE_SD:
            raise InvalidInput(f"{fault}, and is far too large for that; {cure}", model.field)
        events = sum(part.events for part in sums)
        if not events or any(_LOGGED.search(column.value) for column in node.columns()):
            continue
        exposure = logsumexp([part.log_exposure for part in sums], axis=0)
        given, logged = np.sum([part.weighted for part in sums], axis=0) - events * exposure
        outcome = PooledNumbers([part.outcome for part in sums])
        dispersion = max(1.0, outcome.sd**2 / outcome.mean) if outcome.mean > 0 else 1.0
        if logged - given > 3 * dispersion or offset.mean > 2 * _IMPOSSIBLE_SD:
            yield f"T{fault[1:]}, and does not look like a logarithm; {cure}."
