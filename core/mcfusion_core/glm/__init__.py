"""Regression likelihoods, and the certified envelope that draws from them exactly."""
