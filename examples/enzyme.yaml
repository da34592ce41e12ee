# How fast does an enzyme work? A saturation curve, typed as the log likelihood of one row.
parameters: {top: {lower: 0}, half: {lower: 0}, sigma: {lower: 0}}
prior: {log_density: "-((top/500)^2 + half^2 + (sigma/50)^2)/2", included: none}
sub_posteriors:
  - kind: likelihood
    data: data/puromycin.csv
    shards: 3
    define: {mean: top * conc / (half + conc)}
    log_likelihood: normal_lpdf(rate, mean, sigma)
seed: 1
