"""The paper's algorithms: proposals, the ρ test, the Q coin, recentring and the tree."""
