# Two made-up views of one decay rate: 12 events counted in 5 hours, and an assay that is good to
# about 30%. Each was reported under the same exponential prior, which must count only once.
parameters:
  rate: {lower: 0}
prior: {log_density: -rate/10, included: each}
sub_posteriors:
  - name: counter
    kind: density
    log_density: 12*log(rate) - 5*rate - rate/10
  - name: assay
    kind: density
    log_density: -(log(rate/3.1)/0.3)^2/2 - rate/10
seed: 1
