"""What survey and registry files hold: short floats, dates, bands, and codes for no answer."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import zarr

from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io.reference import InMemory, LocalFile
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.cells import as_typed
from support.tables import log_likelihood, owners, refusal, regression, remarks

AGREEMENT = {1: "never", 2: "rarely", 3: "often", 4: "always"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def read(data, as_labels=False):
    reference = LocalFile(data) if hasattr(data, "stat") else InMemory(data)
    table = open_table(Source(reference, "data", "t"), ["v"])
    return table.read({"v": "v"}, ["v"] if as_labels else [])["v"].tolist()


def answers(codes, repeats=12):
    values = np.repeat(np.array(codes, dtype=float), repeats)
    return pd.DataFrame({"v": values, "x": np.random.default_rng(0).normal(size=len(values))})


def test_short_floats_are_their_shortest_decimals():
    generator = np.random.default_rng(0)
    values = np.float32(generator.normal(size=40_000) * 10.0 ** generator.integers(-9, 9, 40_000))
    assert (as_typed(values).astype(np.float32) == values).all()
    # A value that lies halfway between two decimals may go to either.
    assert (as_typed(values) == values.astype(str).astype(float)).mean() > 0.999
    typed = [5.7, -0.00098, 123456.7, 1e11, 0, np.inf, np.nan]
    np.testing.assert_array_equal(as_typed(np.float32(typed)), typed)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
@pytest.mark.parametrize("save", [None, "to_parquet", "to_feather", "nullable", "dictionary"])
def test_short_floats_are_as_typed_from_every_source(path, kind, save):
    data = pd.DataFrame({"v": kind([6.1, 0.3])})
    if save == "nullable":
        data = data.astype(pd.ArrowDtype(pa.from_numpy_dtype(kind)))
    elif save == "dictionary":
        table = pa.table({"v": pa.DictionaryArray.from_arrays([0, 1], pa.array(data.v))})
        pa.feather.write_feather(table, data := path)
    elif save:
        getattr(data, save)(data := path)
    assert read(data, as_labels=True) == ["6.1", "0.3"]
    assert list(map(float, read(data))) == [6.1, 0.3]


def test_a_threshold_on_short_floats_takes_in_its_own_value(path):
    rows = answers([6.0, 6.1, 6.2])
    zarr.save_group(path, v=np.float32(rows.v), x=rows.x.to_numpy())
    found, expected = (
        log_likelihood(owners(regression("x ~ I(v >= 6.1)", data)), [[0, 0, 1], [0, 1, 1]])
        for data in (path, rows)
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("writer", "shown_as", "stored", "label"),
    [
        ("dta", "%tdMon_DD,_CCYY", 366, "1961-01-01"),
        ("dta", "%-td", -1, "1959-12-31"),
        ("dta", "%tcDDmonCCYY_HH:MM", 90_000_000, "1960-01-02 01:00:00.000000"),
        ("dta", "%tcHH:MM", 90_000_000, "1960-01-02 01:00:00.000000"),
        ("sav", "TIME8", 90_061, "25:01:01.000000"),
        ("sav", "DTIME12", -60, "-00:01:00.000000"),
        ("sav", "MOYR8", 18 * 86_400, "1582-11-01"),
        ("xport", "MONYY7.", 31, "1960-02-01"),
        ("xport", "DTDATE9.", 86_400, "1960-01-02 00:00:00.000000"),
        ("xport", "TIME8.", 172_800, "48:00:00.000000"),
    ],
)
def test_dates_in_any_format_are_no_numbers_and_times_do_not_wrap(
    path, writer, shown_as, stored, label
):
    frame = pd.DataFrame({"v": [stored, np.nan, stored]})
    getattr(pyreadstat, f"write_{writer}")(frame, path, variable_format={"v": shown_as})
    assert read(path, as_labels=True) == [label, np.nan, label]
    with pytest.raises(InvalidInput, match="holds dates or times") as refused:
        read(path)
    assert ("days(name)" in str(refused.value)) == (label[4] == "-")


@pytest.mark.parametrize(
    ("shown_as", "unit"),
    [("%tw", "weeks"), ("%tmCCYY", "months"), ("%-tq", "quarters"), ("%th", "half-years")],
)
def test_statas_periods_are_counts(path, shown_as, unit):
    pyreadstat.write_dta(answers([720, 721]), path, variable_format={"v": shown_as})
    assert read(path)[::12] == [720, 721]
    assert f"number of {unit} since 1960" in remarks(owners(regression("x ~ v", path)))


@pytest.mark.parametrize("kind", [pa.time32("s"), pa.date32(), pa.timestamp("s", "UTC")])
def test_days_are_suggested_only_for_dates(kind):
    with pytest.raises(InvalidInput, match="holds dates or times") as refused:
        read(pa.table({"v": pa.array([None, 5], kind)}))
    assert ("days(name)" in str(refused.value)) != pa.types.is_time(kind)


@pytest.mark.parametrize("flaw", ["<1e-6", "<LOD"])
def test_a_negative_exponent_is_no_range(flaw):
    with pytest.raises(InvalidInput, match="not a plain number"):
        read({"v": ["2.0e-04", "1e-5", "3E-5", flaw] * 5})


def test_a_year_is_a_number(path):
    pyreadstat.write_dta(pd.DataFrame({"v": [2021.0]}), path, variable_format={"v": "%ty"})
    assert read(path) == [2021]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize("where", ["label", "cell"])
def test_one_bad_byte_garbles_nothing_else(path, write, where):
    frame = pd.DataFrame(
        {"größe": [1.0, 2.0], "v": ["Łódź", "cafQs" if where == "cell" else "cafés"]}
    )
    write(frame, path, column_labels=["cafQs" if where == "label" else "", ""])
    path.write_bytes(path.read_bytes().replace(b"cafQs", b"caf\xe9s"))
    table = open_table(Source(LocalFile(path), "data", "t"))
    found = table.read({name: name for name in frame})
    assert found.to_dict("list") == {"größe": [1, 2], "v": ["Łódź", "cafés"]}


@pytest.mark.parametrize(
    "bands",
    [
        ["<18", "18-64", ">64"],
        ["<=50", ">50"],
        ["0", "1-2", "3+"],
        ["<5%", "5-10%", ">10%"],
        ["0.5mg", "1.0mg", "2.5 mg"],
        ["<1.5", "1.5-2", "≥2"],
    ],
)
def test_bands_are_a_factor_whose_reference_is_the_lowest(path, bands):
    answers([0] * len(bands)).assign(v=np.repeat(bands, 12)).to_csv(path, index=False)
    assert read(path)[::12] == bands
    assert f"`v` has the levels `{bands[0]}`" in remarks(owners(regression("x ~ v", path)))


@pytest.mark.parametrize(
    "cells",
    [["<5", "7", "<5"], ["1", "2", "3-4"], ["1.5%", "2.5%"], [f"{k}.5kg" for k in range(20)]],
)
def test_numbers_with_a_flaw_are_no_bands(cells):
    with pytest.raises(InvalidInput, match="not a plain number"):
        read({"v": cells * 5})


@pytest.mark.parametrize(
    ("codes", "suspect"),
    [
        ([1, 2, 3, 4, 9], "9"),
        ([0, 1, 2, 88, 98], '88", "98'),
        ([-1, *range(11)], "-1"),
        (range(1, 10), None),
        (range(11), None),
        ([-2, -1, 1, 2], None),
        ([-1, 0, 1, 2], None),
        ([1, 2, 4, 8], None),
    ],
)
def test_a_code_off_an_ordinal_scale_is_suspected(codes, suspect):
    found = remarks(owners(regression("v ~ x", answers(codes), "ordinal")))
    assert f'`missing: {{"v": ["{suspect}"]}}`' in found if suspect else "missing-code" not in found


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
@pytest.mark.parametrize(("code", "label"), [(5, "Don't know"), (9, "weiß nicht")])
def test_a_labelled_non_answer_is_suspected_until_it_is_declared(path, family, code, label):
    labels = {"v": AGREEMENT | {code: label}}
    pyreadstat.write_sav(answers([*AGREEMENT, code]), path, variable_value_labels=labels)
    assert f'`missing: {{"v": ["{label}"]}}`' in remarks(owners(regression("v ~ x", path, family)))
    found = remarks(owners(regression("v ~ x", path, family, missing={"v": [label]})))
    assert "Dropped 12 rows" in found
    assert "missing-code" not in found
    assert "missing-code" not in remarks(owners(regression("x ~ v", path)))


def test_value_labels_are_ranked_by_their_codes_across_sites(tmp_path):
    def site(name, codes, labels):
        pyreadstat.write_dta(answers(codes), tmp_path / name, variable_value_labels={"v": labels})
        return tmp_path / name

    sites = [site("a", [1, 2, 4], AGREEMENT), site("b", [1, 3, 4], AGREEMENT)]
    found = remarks(owners(regression("v ~ x", sites, "ordinal")))
    assert "`never`, `rarely`, `often`, `always`, from low to high" in found
    sites.append(site("c", [1, 2], {1: "always", 2: "never"}))
    assert "do not agree on one order" in refusal(regression("v ~ x", sites, "ordinal"))


@pytest.mark.parametrize(
    ("test", "is_missed"), [("v >= 6.1", True), ("6.1 == v", True), ("v > 6.1", False)]
)
def test_a_threshold_that_misses_a_widened_float_is_reported(test, is_missed):
    rows = answers([*np.float32([6, 6.1, 6.2]).tolist(), 6.1])
    entry = regression(f"x ~ I({test})", rows)
    assert ("[single-precision]" in remarks(owners(entry))) == is_missed


@pytest.mark.parametrize("pasted", ["<b>{}</b>", "**{}**", "\x1b[31m{}\x1b[0m"])
def test_a_label_with_pasted_markup_is_suspected(pasted):
    rows = answers([0, 0]).assign(v=["north", "south"] * 11 + ["north", pasted.format("south")])
    assert "[label-spelling]" in remarks(owners(regression("x ~ v", rows)))
