# It needs `pip install 'mcfusion[pymc]'`.
sub_posteriors:
  - kind: pymc
    model: "in_pymc:model"
    data: ../data/sleepstudy.csv
    split_by: Subject
    local: [baseline]
seed: 1
