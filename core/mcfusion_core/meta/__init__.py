"""Meta-analysis: the likelihoods of single studies, and what the result says of them."""
