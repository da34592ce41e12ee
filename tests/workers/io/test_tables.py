import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables import open_table, sources_of
from support.tables import regression

CLEAN = "dose,town,count\n1.5,Köln,3\n-0.25,Le Mans,1200\n16.826,Köln,0\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = {"dose": [1.5, -0.25, 16.826], "town": ["Köln", "Le Mans", "Köln"], "count": [3, 1200, 0]}
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "pipes": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "title": "Trial results, 2024\n\n" + CLEAN,
    "padded title": "Trial results;;\n;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("3\n", "3\n\n,,\n  \n") + ",,\n\n",
    "footnote": EUROPEAN + "\nSource: the registry\n",
    "padded footnote": CLEAN + "Source: the registry,,\n",
    "comments": "# made by hand\n" + CLEAN.replace("3\n", "3\n# checked\n"),
    "padding": CLEAN.replace(",", " , "),
    "quotes after spaces": CLEAN.replace(",Köln", ', "Köln"'),
    "separator at each end": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace("-", "−"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "grouped thousands": CLEAN.replace("1200", '"1,200.0"'),
    "R's write.table": '"dose" "town" "count"\n"1" 1.5 "Köln" 3\n"2" -0.25 "Le Mans" 1200\n'
    '"3" 16.826 "Köln" 0\n',
    "unnamed index": pd.DataFrame(VALUES).to_csv(),
}


def read_entry(data, columns=None, labels=(), **keys):
    """The steps that a loader takes, from a job's entry to a frame."""
    (entry,) = parse_job({"sub_posteriors": [regression("y ~ x", data, **keys)]}).sub_posteriors
    (source,) = sources_of(0, entry, Access())
    table = open_table(source, columns or ())
    return table.read({name: name for name in columns or table.names}, labels)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, columns=None, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_entry(path, columns, **options)

    return read


@pytest.mark.parametrize("columns", [None, list(VALUES)], ids=["all", "named"])
@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved_the_table_is_the_same(read, form, columns):
    assert read(SAVED[form], columns).to_dict("list") == VALUES


def test_headers_match_whatever_their_case_and_padding(read):
    assert read(" Body  Mass ,x,X\n1,2,3\n", ["body_mass", "X"]).to_numpy().tolist() == [[1, 3]]


def test_one_column_keeps_its_decimal_commas(read):
    assert read("x\n1,5\n2,25\n")["x"].tolist() == [1.5, 2.25]


def test_what_was_interpreted_is_noted(read):
    notes = " ".join(read(("Title\n" + EUROPEAN + "1;NA;2\n").encode("cp1252")).attrs["notes"])
    for words in ["Windows-1252", "header is row 2", "decimal marks", "`NA` was read as a missing"]:
        assert words in notes


def test_missing_cells_are_missing_but_empty_rows_are_not_rows(read):
    frame = read("x,g,other\n1,None,a\n.,-,a\n\n,,\n,,a\n#N/A,NA,a\n", ["x", "g"])
    assert frame.index.tolist() == [2, 3, 6, 7]
    assert frame["x"].isna().tolist() == [False, True, True, True]
    assert frame["g"].dropna().tolist() == ["None", "-"]


def test_booleans_and_labels(read):
    frame = read("flag,code\nTRUE,01\nfalse,2+\n", labels=["code"])
    assert frame.to_dict("list") == {"flag": [True, False], "code": ["01", "2+"]}


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [("1.234", ".", 1.234), ("1.234", ",", 1234), ("1,234", ".", 1234), ("1,234", ",", 1.234)],
)
def test_an_ambiguous_number_needs_the_decimal_mark(read, text, decimal, value):
    with pytest.raises(InvalidInput, match=r"row 2, column `x`.*`decimal`"):
        read(f"x;n\n{text};1\n")
    assert read(f"x;n\n{text};1\n", decimal=decimal)["x"].tolist() == [value]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,y\n1,2\n\n<5,3\n4,5\n", "table.csv, row 4, column `x`: `<5` is not a plain number"),
        ("x,y\n10%,2\n20%,3\n", "row 2, column `x`: `10%`"),
        ("x,y\n2024-01-31,2\n2024-02-29,3\n", "`2024-01-31`"),
        ("x;y\n1,5;2\n2.5;3\n3,5;1\n", "row 3, column `x`: `2.5`"),
        ('x,y\n1.5,2\n"1,234",3\n', "row 3.*thousands"),
        ("x,y\n1,2\nx,y\n3,4\n", "row 3"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "row 3: has 3 cells where the header has 2"),
        ("x,y\n1,5,2\n2,5,3\n", "row 2: has 3 cells"),
        ("x,y\n1,2\n3", "row 3: has 1 cell"),
        ('x,y\n1,"a\n2,b\n3,c\n', "row 2: a quote is not closed"),
        ("site,x\na,1\nb,2\nTotal,3\n", "row 4: `Total` looks like a summary"),
        ("x,y,x\n1,2,3\n", "columns 1 and 3"),
        ("xx,y\n1,2\n", "no column `x`; did you mean `xx`"),
        ("1,2\n3,4\n", "no header"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not a table"),
        (CLEAN.encode() + "1,Köln,2".encode("cp1252"), r"one encoding \(see line 5"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted workbook"),
        (b"PAR1 cut short", "cannot be read"),
        (b"PK\3\4 cut short", "cannot be read"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
    ],
)
def test_faults_name_their_place(read, content, words):
    with pytest.raises(InvalidInput, match=words):
        read(content, ["x"])


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Results")
    rows = [["1,5", "Köln ", 3], [], [-0.25, "Le Mans", "1200"], [16.826, "Köln", 0]]
    for row in [["Trial results"], [], ["Dose", "Town", "Count"], *rows, ["Source: us"]]:
        sheet.append([None, *row] if row[1:] else row)
    book.save(path)
    frame = read_entry(path, list(VALUES))
    assert frame.to_dict("list") == VALUES
    assert frame.index.tolist() == [4, 6, 7]

    book.copy_worksheet(sheet)["B4"] = 9
    book.save(path)
    with pytest.raises(InvalidInput, match="name one with `sheet`"):
        read_entry(path, list(VALUES))
    assert read_entry(path, ["dose"], sheet="results copy")["dose"].iloc[0] == 9


def test_parquet_and_frames_of_every_sort(tmp_path):
    frame = pd.DataFrame(VALUES)
    frame.to_parquet(tmp_path / "t")
    sorts = [tmp_path / "t", frame, frame.set_index("town"), pa.table(VALUES), VALUES]
    for data in [*sorts, frame.to_records(index=False)]:
        assert read_entry(data, list(VALUES)).to_dict("list") == VALUES
    with pytest.raises(InvalidInput, match="not a table"):
        read_entry(np.zeros((3, 2)))


@pytest.mark.parametrize(
    ("limit", "suffix", "save"),
    [
        ("source.MAX_FILE_BYTES", "csv.gz", pd.DataFrame.to_csv),
        ("workbook.MAX_SHEET_CELLS", "xlsx", pd.DataFrame.to_excel),
        ("source.MAX_FILE_BYTES", "parquet", pd.DataFrame.to_parquet),
    ],
)
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, limit, suffix, save):
    save(pd.DataFrame(VALUES), tmp_path / f"t.{suffix}")
    monkeypatch.setattr(f"mcfusion_workers.io.tables.{limit}", 10)
    with pytest.raises(InvalidInput, match="which is the limit"):
        read_entry(tmp_path / f"t.{suffix}")


def test_a_typed_table_is_believed():
    frame = pd.DataFrame({"region": ["NA", None], "dose": pd.Categorical([1, 2])})
    read = read_entry(frame)
    assert read["region"].dropna().tolist() == ["NA"]
    assert read["dose"].tolist() == ["1", "2"]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.text(',;"\n\r\t #.1e-é\0', max_size=5))
def test_damaged_text_gives_only_our_errors(read, start, length, junk):
    try:
        frame = read(CLEAN[:start] + junk + CLEAN[start + length :])
    except InvalidInput as error:
        assert error.message.startswith("table.csv")
    else:
        assert set(frame.dtypes.astype(str)) <= {"float64", "category", "boolean"}
