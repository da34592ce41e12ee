# A logarithmic pool of three made-up opinions about a probability. The weights sum to one.
parameters:
  p: {lower: 0, upper: 1}
sub_posteriors:
  - {name: clinician, kind: distribution, family: beta, args: {a: 6, b: 14}, power: 0.5}
  - {name: modeller, kind: distribution, family: beta, args: {a: 3, b: 3}, power: 0.3}
  - {name: sceptic, kind: distribution, family: beta, args: {a: 2, b: 18}, power: 0.2}
seed: 1
