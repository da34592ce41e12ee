# 327,346 flights with one owner for each month. The months disagree, so consensus is far off.
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: late ~ distance + hour + origin + carrier
    data: data/flights.parquet
    split_by: month
    prior: {sd: 2.5}
seed: 1
