"""Monte Carlo Fusion: proposals, the ρ test, recentring, the tree and its tuning."""
