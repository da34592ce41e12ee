"""The commands and code in the pages on prediction and influence run."""

from support.manual import follow


def test_the_page_on_prediction(tmp_path):
    header, safe, unsafe = follow("docs/prediction.md", tmp_path).partition("mean,")[2].split()[:3]
    assert header.startswith("sd,2.5%")
    assert 0.4 < float(safe.split(",")[0]) < float(unsafe.split(",")[0]) < 0.9


def test_the_page_on_influence(tmp_path):
    assert "reweighting" in follow("docs/influence.md", tmp_path)
    assert (tmp_path / "influence.png").exists()
