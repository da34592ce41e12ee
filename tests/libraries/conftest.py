"""These tests run in the environments that `make test-libraries` makes, one for each library."""

import os

import pytest

os.environ["JAX_PLATFORMS"] = "cpu"
# On NumPy alone, since compiling each model's C code would take far longer than its test.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=,optimizer_excluding=fusion")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Only a few of the kernels are needed here, and each job compiles its own."""
