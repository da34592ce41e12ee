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
  {
    title: "A mixed model of twelve simulated hospitals",
    job: `# Each hospital has its own intercept, and the report shows them.
name: Readmission at twelve hospitals
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: readmitted ~ treated + frailty + (1 | hospital)
    data: TABLE
    split_by: hospital
draws: 4000
`,
    table: () =>
      simulate("stays.csv", "hospital,readmitted,treated,frailty", 1200, ({ row, uniform, normal }) => {
        const [hospital, treated, frailty] = [(row % 12) + 1, Number(uniform() < 0.5), normal()];
        const odds = Math.exp(-0.8 - 0.5 * treated + 0.6 * frailty + 0.7 * Math.sin(2 * hospital));
        return [hospital, Number(uniform() < odds / (1 + odds)), treated, frailty.toFixed(2)];
      }),
  },
  {
    title: "Survival at three simulated centres",
    job: `# A Cox model, in which each centre keeps its own baseline hazard.
name: Survival at three centres
sub_posteriors:
  - kind: regression
    family: cox
    formula: Surv(days, died) ~ treated + stage + strata(centre)
    data: TABLE
    split_by: centre
draws: 4000
`,
    table: () =>
      simulate("survival.csv", "centre,days,died,treated,stage", 600, ({ row, uniform }) => {
        const [treated, stage] = [Number(uniform() < 0.5), Math.ceil(4 * uniform())];
        const hazard = 0.0005 * (1 + (row % 3)) * Math.exp(-0.4 * treated + 0.3 * stage);
        const [death, leaving] = [-Math.log(uniform()) / hazard, 200 + 800 * uniform()];
        const centre = ["Coast", "City", "Hills"][row % 3];
        return [centre, Math.ceil(Math.min(death, leaving)), Number(death < leaving), treated, stage];
      }),
  },
  {
    title: "Meta-regression of ten simulated trials",
    job: `# Does the odds ratio depend on the dose?
name: Ten trials, by dose
sub_posteriors:
  - kind: studies
    data: TABLE
    label: trial
    measure: log_odds_ratio
    effect: random
    moderators: dose
    prior:
      mu: {mean: 0, sd: 2}
      moderators: {sd: 1}
      tau: {scale: 0.5}
derived:
  odds_ratio_at_dose_2: exp(mu + 2 * dose)
draws: 10000
`,
    table: () =>
      simulate("doses.csv", "trial,dose,events_treated,n_treated,events_control,n_control", 10, (random) => {
        const { row, uniform, normal } = random;
        const [dose, size] = [0.5 + (row % 5) / 2, 100 + Math.round(300 * uniform())];
        const events = (odds) => Array.from({ length: size }, uniform).filter((u) => u < odds / (1 + odds)).length;
        const ratio = Math.exp(-0.3 * dose + 0.15 * normal());
        return [`Trial ${row + 1}`, dose, events(0.4 * ratio), size, events(0.4), size];
      }),
  },
  {
    title: "An ordered outcome at two simulated sites",
    job: `# Proportional odds. The levels go from worst to best.
name: Relief at two sites
sub_posteriors:
  - kind: regression
    family: ordinal
    levels: [none, some, full]
    formula: relief ~ treated + severity
    data: TABLE
    split_by: site
draws: 4000
`,
    table: () =>
      simulate("relief.csv", "site,relief,treated,severity", 600, ({ row, uniform, normal }) => {
        const [treated, severity, chance] = [Number(uniform() < 0.5), normal(), uniform()];
        const score = 0.9 * treated - 0.5 * severity + Math.log(chance / (1 - chance));
        const relief = score < -0.3 ? "none" : score < 1.2 ? "some" : "full";
        return [["East", "West"][row % 2], relief, treated, severity.toFixed(2)];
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
