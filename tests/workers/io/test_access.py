import pytest

from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io import access as access_module
from mcfusion_workers.io.access import Access


@pytest.fixture
def root(tmp_path):
    root = tmp_path / "data [1]"
    for name in ["s-10.csv", "s-2.csv", ".hidden.csv", "deep/er/t.csv", "../outside/o.csv"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x\n1\n")
    (root / "empty").mkdir()
    (root / "link.txt").symlink_to(tmp_path / "outside/o.csv")
    (root / "door").symlink_to(tmp_path / "outside")
    return root


def names(paths):
    return [path.name for path in paths]


def test_globs_are_sorted_and_lists_keep_their_order(root):
    access = Access(root, confined=True)
    assert names(access.resolve(["*.csv"], "data")) == ["s-2.csv", "s-10.csv"]
    assert names(access.resolve(["s-10.csv", "**/t.csv"], "data")) == ["s-10.csv", "t.csv"]
    assert names(access.resolve(["deep/../s-2.csv"], "data")) == ["s-2.csv"]


@pytest.mark.parametrize(
    "path",
    [
        "../outside/o.csv",
        "../outside/absent.csv",
        "../*/*.csv",
        "link.txt",
        "*.txt",
        "door/o.csv",
        "do*/*.csv",
        "do*/absent.csv",
        "dee*/../../outside/o.csv",
        "{root}/../outside/o.csv",
    ],
)
def test_nothing_outside_the_root_is_opened_or_shown_to_exist(root, path):
    with pytest.raises(InvalidInput, match="outside the data root"):
        Access(root, confined=True).resolve([path.format(root=root)], "data")


def test_without_confinement_any_path_will_do(root):
    assert names(Access(root).resolve(["../outside/*.csv"], "data")) == ["o.csv"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("absent.csv", "no file matches"),
        ("empty", "no data file"),
        (["s-2.csv", "s-*.csv"], "count twice"),
        ("x" * 5000, "cannot open"),
        ("ftp://localhost/a.csv", "URL"),
    ],
    ids=range(5),
)
def test_faults_are_explained(root, data, words):
    with pytest.raises(InvalidInput, match=words):
        Access(root).resolve(data if isinstance(data, list) else [data], "data")


def test_a_broken_link_is_not_left_out_of_a_glob(root):
    (root / "s-3.csv").symlink_to(root / "gone.csv")
    with pytest.raises(InvalidInput, match="not a file"):
        Access(root).resolve(["*.csv"], "data")


def test_a_file_past_the_limit_is_refused(root, monkeypatch):
    monkeypatch.setattr(access_module, "MAX_FILE_BYTES", 3)
    with pytest.raises(InvalidInput, match="limit"):
        Access(root).resolve(["s-2.csv"], "data")


def test_a_pinned_entry_is_confined_to_its_nodes_root(root, monkeypatch):
    monkeypatch.setenv("MCFUSION_DATA_ROOT", str(root / "deep"))
    (file,) = Access(root).resolve(["er/t.csv"], "data", pinned=True)
    assert file.location == str(root / "deep/er/t.csv")
    with pytest.raises(InvalidInput, match="outside"):
        Access(root).resolve(["../s-2.csv"], "data", pinned=True)
