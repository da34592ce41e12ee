# Contraceptive use in 60 districts of Bangladesh. Each district has an intercept of its own.
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: use ~ age + I(age ** 2) + urban + C(livch) + (1 | district)
    data: data/contraception.csv
    shards: 4
    prior: {sd: 2.5, group_scale: 1}
seed: 1
