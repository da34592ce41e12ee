"""The parts of `smc`: finding the modes, fitting mixtures, moving particles and judging them."""
