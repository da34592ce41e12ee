"""Arrays, compiling, transforms, whitening, intervals and mixtures. It knows nothing of jobs."""
