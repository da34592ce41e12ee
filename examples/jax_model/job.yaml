# Simulated with intercept 1, slope 2 and sigma 0.5.
sub_posteriors:
  - {kind: python, name: north, factory: "model:north"}
  - {kind: python, name: south, factory: "model:south"}
prior:
  log_density: -(intercept^2 + slope^2) / 200 - sigma
  included: none
seed: 1
