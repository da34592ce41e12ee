# A random-effects meta-analysis of 13 trials of the BCG vaccine. mu is the log risk ratio.
sub_posteriors:
  - kind: studies
    data: data/bcg.csv
    estimate: log_rr
    se: se
    label: trial
    effect: random
    prior: {mu: {mean: 0, sd: 4}, tau: {scale: 0.5}}
seed: 1
