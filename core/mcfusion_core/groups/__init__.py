"""Regressions with group effects, which each owner integrates out of its own groups."""

from mcfusion_core.numerics.compiling import defer_kernels

defer_kernels(__name__)
