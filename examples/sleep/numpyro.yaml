# It needs `pip install 'mcfusion[numpyro]'`.
sub_posteriors:
  - kind: numpyro
    model: "in_numpyro:model"
    data: ../data/sleepstudy.csv
    split_by: Subject
    local: [baseline]
seed: 1
