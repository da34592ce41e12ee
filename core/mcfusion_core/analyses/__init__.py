"""What is computed after the fit, one module each: see `fit.py`. No draw depends on them."""
