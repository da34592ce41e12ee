"""Tables of studies that can be read, but do not mean what the job says."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from honest_studies import WAYS, honest_entry, slips
from support.harness import assert_moments, fuse
from support.tables import refusal

KEYS = ["study", "events_treated", "n_treated", "events_control", "n_control"]
A, B, C, D, E = (
    ["Øster", 14, 131, 22, 128],
    ["Vester", 6, 47, 11, 52],
    ["Nord", 41, 305, 58, 311],
    ["Syd", 9, 88, 10, 84],
    ["Midt", 17, 160, 31, 160],
)
Y = np.array([-0.92, -0.11, -0.55, 0.21, -0.38, -1.24])
SE = np.array([0.31, 0.18, 0.42, 0.27, 0.22, 0.51])
NAMES = ["Abe 2004", "Braun 2009", "Costa 2011", "Dahl 2015", "Eze 2018", "Faure 2020"]
REPORTED = pd.DataFrame({"study": NAMES, "estimate": Y, "se": SE})


def studies(data, **keys):
    return {"kind": "studies", "data": data} | keys


def total(label, *rows):
    return [label, *np.sum([row[1:] for row in rows], axis=0)]


def pooled_moments(y, se):
    return np.average(y, weights=se**-2.0), np.sum(se**-2.0) ** -0.5


FIRST, SECOND, ALL = total("甲", A, B), total("乙", C, D, E), total("丙", A, B, C, D, E)


@pytest.mark.parametrize(
    ("rows", "summaries"),
    [
        ([A, B, C, D, E, ALL], "丙"),
        ([A, B, FIRST, C, D, E, SECOND, ALL], "甲乙丙"),
        ([ALL, FIRST, A, B, SECOND, C, D, E], "甲乙丙"),
        ([FIRST, A, B, SECOND, C, D, E, ALL], "甲乙丙"),
        ([A, B, ALL, C, D, E], "丙"),
        ([A, B, C, D, ["Total (95% CI)", *ALL[1:]]], ["Total (95% CI)"]),
    ],
)
def test_sums_of_counts_are_found_whatever_they_are_called(rows, summaries):
    (warning,) = slips(studies(pd.DataFrame(rows, columns=KEYS)))
    for row, (label, *_) in enumerate(rows, 1):
        named = any(
            f"`{label}` (row {row}) {verb} " in warning for verb in ("is the", "is labelled")
        )
        assert named or label not in summaries
        assert not named or label not in {A[0], B[0], C[0], D[0], E[0]}


def test_without_its_summaries_the_table_gives_the_right_answer():
    table = pd.DataFrame([A, B, C, D, E], columns=KEYS)
    a, n, c, m = table[KEYS[1:]].to_numpy().T
    se = np.sqrt(1 / a + 1 / (n - a) + 1 / c + 1 / (m - c))
    assert not slips(studies(table))
    assert_moments(
        fuse(studies(table)).draws["mu"], *pooled_moments(np.log(a * (m - c) / c / (n - a)), se)
    )


@pytest.mark.parametrize("label", ["Overall", "Subtotal (I² = 0%)", "Random effects model"])
def test_a_pooled_estimate_is_known_by_its_label(label):
    rows = [*REPORTED.to_numpy().tolist(), [label, *np.round(pooled_moments(Y, SE), 3)]]
    (warning,) = slips(studies(pd.DataFrame(rows, columns=REPORTED.columns)))
    assert f"`{label}` (row 7) is labelled like a total" in warning
    rows[-1][1] = 3.0
    assert not slips(studies(pd.DataFrame(rows, columns=REPORTED.columns)))


def ratios(y=Y, se=SE, names=NAMES):
    ends = {"estimate": y, "lower": y - 1.96 * se, "upper": y + 1.96 * se}
    return pd.DataFrame({key: np.exp(logs).round(2) for key, logs in ends.items()}).assign(
        study=names
    )


def test_ratios_are_known_by_their_intervals_and_then_pooled_in_logs():
    table = ratios(Y / 3, SE / 3)
    (warning,) = slips(studies(table))
    assert "symmetric in logs" in warning
    assert "`scale: ratio`" in warning
    assert "`scale: ratio`" in refusal(studies(ratios()))
    run = fuse(studies(table, scale="ratio"))
    se = np.log(table.upper / table.lower) / 2 / stats.norm.ppf(0.975)
    assert_moments(run.draws["mu"], *pooled_moments(np.log(table.estimate), se))
    assert not slips(studies(table, scale="ratio"))


def test_ratios_with_standard_errors():
    header = "adj. OR"
    table = REPORTED.assign(**{header: np.exp(Y).round(2)}).drop(columns="estimate")
    entry = studies(table, estimate=header)
    assert "named like one" in slips(entry)[0]
    assert not slips(entry | {"scale": "linear"})
    logs = np.log(entry["data"][header])
    assert_moments(fuse(entry | {"scale": "ratio"}).draws["mu"], *pooled_moments(logs, SE))


def test_estimates_that_cluster_about_one_get_a_warning_unless_named_as_differences():
    table = pd.DataFrame({"cociente": np.exp(Y / 4).round(2), "se": (SE / 3).round(2)})
    assert "near 1" in slips(studies(table, estimate="cociente"))[0]
    assert not slips(studies(table.rename(columns={"cociente": "SMD"}), estimate="SMD"))


def test_differences_that_are_declared_ratios():
    y, half = np.array([[3.1, 4.0, 2.6, 5.2], [0.9, 1, 0.7, 1.4]])
    table = pd.DataFrame({"estimate": y, "lower": y - half, "upper": y + half})
    assert "remove `scale: ratio`" in slips(studies(table, scale="ratio"))[0]
    assert "remove `scale: ratio`" in refusal(studies(REPORTED, scale="ratio"))


def test_other_ways_to_ask_for_logs_lead_to_the_one_that_works():
    table = ratios().rename(columns={"estimate": "RR"})
    assert "`estimate: RR` and add `scale: ratio`" in refusal(studies(table, estimate="log(RR)"))
    assert "`scale: ratio`" in refusal(studies(table, estimate="RR", measure="log_risk_ratio"))


AGAIN = REPORTED.assign(estimate=Y[::-1] + 0.03, se=SE + 0.013)
TWO_OUTCOMES = pd.concat([REPORTED.assign(ziel="Tod"), AGAIN.assign(ziel="Infarkt")])
COUNTS = pd.DataFrame([A, B, C, D, E], columns=KEYS)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TWO_OUTCOMES, "labels `Abe 2004`, `Braun 2009`"),
        ([REPORTED, AGAIN[:1].assign(study="ABE et al. (2004)")], "labels `Abe 2004` appear"),
        ([REPORTED.drop(columns="study")] * 2, "same figures as earlier studies"),
        (pd.concat([REPORTED.drop(columns="study")] * 2), "same figures as earlier studies"),
        (
            pd.DataFrame([A, B, C, ["Eastern", *A[1:]]], columns=KEYS),
            "(row 4) have the same figures",
        ),
        (
            pd.DataFrame([A, B, C, ["high dose", 35, 299, *C[3:]]], columns=KEYS),
            "`Nord` (row 3) and `high dose` (row 4) have the same control arm",
        ),
    ],
)
def test_the_same_people_twice(data, words):
    (warning,) = slips(studies(data))
    assert words in warning


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "last", ["Gallo 2021", "van der Hoek et al. 2022", "王 2019", "HOPE II", "#7 x"]
)
def test_a_last_study_with_no_figures_is_noticed(tmp_path, suffix, last):
    path, table = tmp_path / f"t.{suffix}", pd.concat([REPORTED, pd.DataFrame({"study": [last]})])
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    assert f"row 8: `{last}` has no figures" in slips(studies(path))[0]


@pytest.mark.parametrize("pattern", ["[{}] Abe", "{}. Abe"])
def test_a_numbered_last_study_is_not_a_numbered_note(tmp_path, pattern):
    table = REPORTED.assign(study=[pattern.format(number) for number in range(1, 7)])
    (tmp_path / "t.csv").write_text(table.to_csv(index=False) + pattern.format(7) + ",,\n")
    assert "has no `estimate`" in refusal(studies(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("ending", "doubtful"),
    [
        ("Quelle: Abe 2004,,", False),
        ("* unpublished\nsee text", False),
        ("\nWeights are from a random effects analysis", False),
        ("Adapted from Abe 2004", True),
        ("Northern Cooperative Stroke Prevention Study,,", True),
        ("STAR-2: pilot,,", True),
    ],
)
def test_a_footnote_is_still_skipped(tmp_path, ending, doubtful):
    (tmp_path / "t.csv").write_text(REPORTED.to_csv(index=False) + ending + "\n")
    run = fuse(studies(tmp_path / "t.csv"))
    assert_moments(run.draws["mu"], *pooled_moments(Y, SE))
    assert any("skipped as a footnote" in line for line in run.summary.warnings) == doubtful


MEANS = pd.DataFrame(
    {
        "mean_treated": [131.2, 128.4, 135.0, 126.9, 133.3],
        "sd_treated": [14.1, 12.7, 1.6, 15.3, 13.2],
        "n_treated": [41, 66, 83, 29, 120],
        "mean_control": [136.0, 131.1, 139.2, 133.5, 135.9],
        "sd_control": [13.5, 13.9, 1.5, 16.0, 12.8],
        "n_control": [43, 61, 80, 31, 118],
    }
)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([studies(REPORTED.assign(vi=SE**2), se="vi")], "named like `variance`"),
        ([studies(REPORTED, variance="se")], "named like `se`"),
        ([studies(REPORTED.assign(estimate=[*Y[:5], -99]))], "code for a missing value"),
        ([studies(MEANS)], "the sds of row 3 are 9 times smaller"),
        (
            [studies(COUNTS[:2]), studies(COUNTS[2:], measure="log_risk_ratio")],
            "different measures",
        ),
    ],
)
def test_columns_that_hold_something_else(entries, words):
    (warning,) = slips(*entries)
    assert words in warning


def test_one_column_under_two_keys_is_refused():
    assert "both name the column" in refusal(studies(COUNTS, events_control="events_treated"))


@pytest.mark.slow
def test_honest_tables_seldom_get_a_warning():
    generator = np.random.default_rng(1)
    alarms = [bool(slips(honest_entry(way, generator))) for way in WAYS for _ in range(25)]
    assert stats.binomtest(sum(alarms), len(alarms), 0.01, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("scale", ["ratio", "linear"])
def test_the_last_printed_digit_may_put_an_estimate_off_centre(scale):
    rows = [[1.0, 1.0, 1.01], [1.03, 1.01, 1.04], [0.99, 0.97, 1.0], [1.02, 0.98, 1.06]]
    table = pd.DataFrame(rows, columns=["estimate", "lower", "upper"])
    y, lower, upper = (np.log(table) if scale == "ratio" else table).to_numpy().T
    run = fuse(studies(table, scale=scale))
    assert_moments(run.draws["mu"], *pooled_moments(y, (upper - lower) / 3.92))
    assert not slips(studies(table, scale=scale))
    table.loc[3, "estimate"] = 1.05
    assert "not in the middle" in refusal(studies(table, scale=scale))


@pytest.mark.parametrize(
    ("labels", "years", "repeated"),
    [
        (["Abe", "Abe"], [1998, 2003], False),
        (["Abe", "Abe"], ["1998a", "1998b"], False),
        (["Abe", "Abe"], [1998, 1998], True),
        (["Abe", "Abe"], [1998, None], True),
        (["Abe", "Abe"], [1, 5], True),
        (["Abe 1998", "Abe 1998"], [1999, 2003], True),
    ],
)
def test_a_column_of_years_tells_one_authors_studies_apart(labels, years, repeated):
    assert bool(slips(studies(REPORTED[:2].assign(study=labels, Year=years)))) == repeated


@pytest.mark.parametrize(
    ("first", "last", "arm"),
    [
        (["Abe 2004a", 3, 50, 8, 50], ["Abe 2004b", 5, 50, 8, 50], "control"),
        (["STAR (5 mg)", 3, 50, 8, 50], ["STAR (20 mg)", 5, 50, 8, 50], "control"),
        (["STAR: placebo", 3, 50, 8, 50], ["STAR: usual care", 3, 50, 11, 50], "treated"),
        (["Abe 2004", 3, 50, 8, 50], ["Abe 2006", 5, 50, 8, 50], None),
        (["Abe 2004a", 3, 50, 4, 25], ["Abe 2004b", 5, 50, 4, 25], None),
    ],
)
def test_rows_of_one_trial_that_share_a_small_arm(first, last, arm):
    found = slips(studies(pd.DataFrame([first, A, C, last], columns=KEYS)))
    assert [f"the same {arm} arm" in warning for warning in found] == [True] * bool(arm)
