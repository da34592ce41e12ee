# Which households moved to a safer well? Four shards are fused by the paper's Algorithm 1.
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: switched ~ arsenic + distance
    data: data/wells.csv
    shards: 4
    prior: {sd: 2.5}
method: bm
draws: 4000
seed: 1
