import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcfusion_core.errors import InvalidInput
from support.tables import owners, refusal, regression, remarks, survey

DATA = survey(120).assign(flag=lambda frame: frame.x > 0)
DATA["body mass"] = DATA["Sepal.Length"] = DATA["sigma"] = DATA.z**2


def design(terms):
    """Stacked from three shards. Student's t keeps every row, in order."""
    held = owners(regression(f"y ~ {terms}", DATA, "student_t", shards=3))
    return list(held[0].description.parameters[:-1]), np.vstack([one.rows.design for one in held])


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + g",
        "0 + g + h",
        "g:h + x - 1",
        "x * g * h",
        "(x + z + g)**2",
        "g / x + h:z",
        "g:h",
        "C(k) * flag + C(flag):z",
        "C(k / 4) + C(x > 0)",
        "C(g, Treatment('b')) + C(k, contr.treatment(base=10))",
        "C(g, levels=['c', 'a', 'b']) + C(k, Sum)",
        "C(g, contr.helmert) + C(k, contr.poly) + C(h, contr.diff)",
        "I(x**2) + {x * z} + log(z) + np.sqrt(z + 1) + I(g == 'b') + I((x > 0) & (z < 2))",
        "`body mass` + log(`body mass`) + Q('Sepal.Length'):x",
        "center(x):g + scale(log(z)) + standardize(n) + I(center(z)**2)",
        "poly(x, 3) + poly(scale(z), degree=2):h + poly(n, 2, raw=True)",
        "bs(x, df=6) + bs(z, knots=[1.5, 2], degree=2, lower_bound=0) + bs(n)",
        "0 + cr(x, knots=[-1, 0, 1]) + cc(z, knots=[1.5, 2, 2.5], lower_bound=1, upper_bound=3)",
    ],
)
def test_shards_build_the_design_that_formulaic_builds_from_pooled_rows(terms):
    pooled = formulaic.model_matrix(terms, DATA, context={})
    names, matrix = design(terms)
    assert names == list(pooled.columns)
    np.testing.assert_allclose(matrix, pooled.to_numpy(dtype=float), atol=1e-11)


def test_habits_from_r():
    names, matrix = design("I((x + 1)^2) + log(Sepal.Length)")
    assert names == ["Intercept", "I((x + 1) ** 2)", "log(Sepal.Length)"]
    np.testing.assert_allclose(matrix[:, 1:].T, [(DATA.x + 1) ** 2, 2 * np.log(DATA.z)])


def test_a_dot_stands_for_the_other_columns():
    (held,) = owners(regression("log(z) ~ . - y", DATA[["x", "y", "z", "h"]]))
    assert held.description.parameters == ("Intercept", "x", "h[T.v]", "sigma")


def test_agreed_constants_are_stated():
    assert f"pooled mean {DATA.x.mean():.8g}" in remarks(owners(regression("y ~ center(x)", DATA)))


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "__import__('os').mkdir({path!r})",
        "np.save({path!r}, x)",
        "x.to_csv({path!r})",
        "I([open({path!r}, 'w') for _ in x])",
        "I((lambda: open({path!r}, 'w'))())",
        "C(g, open({path!r}, 'w'))",
        "bs(x, knots=[open({path!r}, 'w')])",
        "Q(open({path!r}, 'w'))",
        "I(x.__class__)",
    ],
)
def test_code_is_never_run(tmp_path, code):
    code = code.format(path=str(tmp_path / "made"))
    for formula in (f"y ~ {code}", f"{code} ~ x"):
        assert refusal(regression(formula, DATA)).startswith("sub_posteriors[0].formula: ")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y = x", "one `~`"),
        ("y ~ x +", "cannot read the terms"),
        ("y ~ body mass", "backticks"),
        ("y ~ xx", "did you mean `x`"),
        ("y ~ lg(z)", "did you mean `log`"),
        ("y ~ ns(x, df=3, knots=[0])", "either `knots` or a `df`"),
        ("y ~ x^2", "I(x**2)"),
        ("y ~ x + 1 | g", "brackets of its own"),
        ("y ~ 0", "no coefficient"),
        ("y ~ x + y", "both sides"),
        ("y ~ sigma", "`sigma` is taken"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ log(x)", "table, row 2: `log(x)` is nan"),
        ("y ~ log(g)", "row 1, column `g`: `a` is text"),
        ("y ~ I(g == 'B')", "no row has the text `B`"),
        ("y ~ C(g, Treatment('d'))", "no level `d`"),
        ("y ~ C(g, levels=['a', 'b'])", "must list each"),
        ("y ~ cr(x, df=4)", "give `knots=[...]`"),
        ("y ~ bs(x, lower_bound=0)", "outside the bounds"),
        ("y ~ bs(k, df=12)", "must differ"),
        ("y ~ poly(k, 3)", "more distinct values"),
        ("y ~ scale(0.1 + 0 * x)", "more distinct values"),
        ("cbind(hits, n) ~ x", "`binomial`"),
        ("y ~ I(x + 9**9**9**9)", "is inf"),
        ("y ~ C(x):C(z)", "more than 500 coefficients"),
        ("y ~ " + "*".join(f"x{j}" for j in range(40)), "too many terms"),
        ("y ~ (x + z + n + k)**9", "too many terms"),
        ("y ~ I(" + "-" * 100 + "x)", "nested"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_are_explained(formula, words):
    assert words in refusal(regression(formula, DATA))


PIECES = [
    *"xzgk10.+-*:/^()(),~|`'{}[]= ",
    "C(",
    "I(",
    "log(",
    "bs(",
    "poly(",
    "offset(",
    "df=",
    "==",
]
WHOLE = ["x", "C(g)", "log(z)", "poly(x, 2)", "bs(z, df=4)", "I(g == 'a')", "offset(z)", "+", ":"]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(PIECES + 3 * WHOLE), max_size=6), st.booleans())
def test_malformed_formulas_give_only_our_errors(pieces, on_the_left):
    text = "".join(pieces)
    try:
        (held,) = owners(regression(f"{text} ~ n" if on_the_left else f"y ~ {text}", DATA))
    except InvalidInput as error:
        assert error.field.startswith("sub_posteriors[0].")
        assert error.message.isprintable()
    else:
        assert np.isfinite(held.factor).all()


@pytest.mark.parametrize(
    ("term", "labels", "reference"),
    [
        ("age", ["<25", "25-29", "30-35", ">35"], "<25"),
        ("C(age)", ["<25", "25-29", "30-35", ">35"], "25-29"),
        ("age", ["<=20", "20-50", ">50"], "20-50"),
    ],
)
def test_bands_that_the_first_release_accepted_keep_their_reference(term, labels, reference):
    (held,) = owners(
        regression(f"y ~ {term}", {"y": np.arange(24.0) ** 2, "age": np.resize(labels, 24)})
    )
    assert [x for x in labels if f"{term}[T.{x}]" not in held.description.parameters] == [reference]
