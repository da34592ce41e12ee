"""The check of an envelope allows for rounding, and for nothing more."""

import numpy as np
import pytest

from mcfusion_core.errors import BoundViolated
from mcfusion_core.numerics.bound_check import check_bounds


@pytest.mark.parametrize(("height", "excess"), [(0, 1e-6), (1e11, 0.1), (0, np.nan)])
def test_a_value_above_its_bound_is_refused(height, excess):
    check_bounds(np.array([np.spacing(height)]), -np.inf, 0.0, str, height)
    with pytest.raises(BoundViolated):
        check_bounds(np.array([0.0, excess]), -np.inf, 0.0, str, height)
