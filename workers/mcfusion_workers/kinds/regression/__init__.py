"""From a formula and tables to likelihoods, with every row staying at its owner."""
