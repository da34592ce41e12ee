"""What is computed after the fit, from the fused draws. No draw depends on it."""
