"""The Q coin: Poisson thinning on layered Brownian and Ornstein-Uhlenbeck bridges."""
