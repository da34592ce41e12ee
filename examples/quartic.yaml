# The paper's first example, as printed: exp(-x^4/2) as the product of four equal factors.
sub_posteriors:
  - kind: density
    log_density: -x^4/8
    copies: 4
method: bm
T: 1
precondition: false
draws: 100000
seed: 1
