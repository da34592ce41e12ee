// Jobs to start from. One with a `table` uploads it, and its path takes the place of TABLE.

export const EXAMPLES = [
  {
    title: "Four light-tailed factors, from the paper",
    job: `# The product of four copies is exp(-x^4 / 2).
name: Four light-tailed factors
sub_posteriors:
  - kind: density
    log_density: -x^4/8
    copies: 4
method: bm
draws: 10000
seed: 1
`,
  },
  {
    title: "Pooling two experts’ opinions of a rate",
    job: `# A logarithmic pool: each power is an expert's weight.
name: Two experts
parameters:
  rate: {lower: 0, upper: 1}
sub_posteriors:
  - kind: distribution
    name: optimist
    family: beta
    args: {a: 18, b: 8}
    power: 0.6
  - kind: distribution
    name: sceptic
    family: beta
    args: {a: 6, b: 12}
    power: 0.4
derived:
  above_half: rate > 0.5
draws: 10000
`,
  },
  {
    title: "Two heavy-tailed sources that disagree",
    job: `# The product keeps both modes. An average would not.
name: Two surveys that disagree
sub_posteriors:
  - kind: distribution
    name: first survey
    family: t
    args: {df: 3, loc: -2.5, scale: 1}
  - kind: distribution
    name: second survey
    family: t
    args: {df: 3, loc: 3, scale: 0.9}
draws: 20000
`,
  },
  {
    title: "Meta-analysis of eight simulated trials",
    job: `name: Eight trials
sub_posteriors:
  - kind: studies
    data: TABLE
    label: trial
    estimate: log_odds_ratio
    se: se
    effect: random
    prior:
      mu: {mean: 0, sd: 2}
      tau: {scale: 0.5}
draws: 10000
`,
    table: () =>
      simulate("trials.csv", "trial,log_odds_ratio,se", 8, ({ row, uniform, normal }) => {
        const se = 0.1 + 0.3 * uniform();
        const estimate = -0.4 + Math.hypot(se, 0.2) * normal();
        return [`Trial ${row + 1}`, estimate.toFixed(3), se.toFixed(3)];
      }),
  },
  {
    title: "Logistic regression over four simulated clinics",
    job: `# Each clinic's rows stay with one worker.
name: Recovery at four clinics
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: recovered ~ treated + severity
    data: TABLE
    split_by: clinic
draws: 10000
`,
    table: () =>
      simulate("patients.csv", "clinic,recovered,treated,severity", 2000, ({ row, uniform, normal }) => {
        const [treated, severity] = [Number(uniform() < 0.5), normal()];
        const chance = 1 / (1 + Math.exp(0.3 - 0.8 * treated + 0.6 * severity));
        const clinic = ["North", "East", "South", "West"][row % 4];
        return [clinic, Number(uniform() < chance), treated, severity.toFixed(2)];
      }),
  },
];

/** A CSV file that is the same every time, so that the server stores it once. */
function simulate(name, header, length, cells) {
  let state = 20190101;
  const uniform = () => (state = (state * 48271) % 2147483647) / 2147483647;
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const rows = Array.from({ length }, (_, row) => cells({ row, uniform, normal }).join(","));
  return new File([[header, ...rows, ""].join("\n")], name);
}
