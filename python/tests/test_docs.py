import re

import nbclient
import nbformat
import pytest

EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/sources.md"])
def test_each_example_prints_what_its_page_shows(root, page, monkeypatch, capsys):
    monkeypatch.chdir(root)
    examples, names = EXAMPLE.findall((root / page).read_text(encoding="utf-8")), {}
    assert examples
    for code, shown in examples:
        exec(code, names)  # noqa: S102
        assert capsys.readouterr().out == shown, code


def test_the_notebook_finds_what_it_says_and_shows_progress(root):
    notebook = nbformat.read(root / "docs/examples/tour.ipynb", 4)
    checks = """
    assert effects.to_pandas().query("q_value < 0.01")._region.isin(["", "(all)", "origin=JFK"]).all()
    assert effects.to_pandas().set_index("_region").upper["origin=JFK"] < 0
    assert "2013-11-28" in map(str, alerts.date)
    import time
    session = mra.Session()
    session.transformation({"x": "double"}, name="slow")(lambda rows: time.sleep(1.5))
    shown, update = [], mra._progress.ProgressBar.clear
    mra._progress.ProgressBar.clear = lambda bar: shown.append(bar._display) or update(bar)
    session.crawl(flights[:9], [[]], aggregations={"n": "count(*)"}, transformations="slow(n)")
    assert shown[-1] is not None
    """
    notebook.cells.append(nbformat.v4.new_code_cell(re.sub(r"(?m)^    ", "", checks)))
    nbclient.execute(notebook, cwd=root / "docs/examples", timeout=300)
    pages = [
        output.get("data", {}).get("text/html", "") for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("&lt;svg" in page for page in pages) == 3
