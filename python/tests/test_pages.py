import datafusion_mra as mra
import pytest

BUDGET = {"dept": ["a", "b"] * 2, "is_actual": [False, False, True, True], "cost": [2e9, 2.5e9, 2e9, 2.05e9]}


@pytest.fixture
def why():
    return mra.explain_change(BUDGET, ["dept"], "sum(cost)", "is_actual", min_segments=1)


def test_a_summary_has_the_sides_and_formats_that_it_is_given(why):
    summary = why.summary(sides=("Budget", "Actual"), formats={"sum(cost)": "$,.0f"})
    assert summary.startswith("Total cost fell 10%, from $4,500,000,000 (Budget) to $4,050,000,000 (Actual).")
    assert "from 4.5B" in why.summary()


def test_a_page_has_several_results_whose_own_styles_come_first(why, tmp_path):
    own = why.styled(title="<Mine>", sides=("Plan", "Real"))
    mra.report([own, why, mra.profile(BUDGET)], tmp_path / "a.html", title="Q1 & Q2", sides=("Budget", "Actual"))
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    parts = ["<h1>Q1 &amp; Q2", "<h2>&lt;Mine&gt;", "(Plan)", "<h2>Why total cost fell", "(Budget)", "What the table"]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)
    assert "(Plan)" in own._repr_html_()


@pytest.mark.parametrize("style", [{"sides": "ab"}, {"formats": {"cost": "dollars"}}, {"formats": ".1%"}])
def test_a_bad_style_is_an_error_and_writes_nothing(why, style, tmp_path):
    with pytest.raises(mra.QueryError, match=next(iter(style))):
        why.report(tmp_path / "a.html", **style)
    assert not (tmp_path / "a.html").exists()


def test_a_crawl_can_leave_out_the_regions_of_nulls():
    table = {"a": ["x", None], "b": ["y", "y"]}
    found = mra.crawl(table, mra.cube("a", "b"), aggregations={"n": "count(*)"}, nulls=False).to_pandas()
    assert dict(zip(found._region, found.n, strict=True)) == {"a=x": 1, "b=y": 2, "a=x, b=y": 1}


def test_an_incident_with_details_has_its_series_in_a_notebook():
    table = {"step": list(range(80)), "shop": ["a"] * 80, "sold": [1000 + step % 3 for step in range(79)] + [3000]}
    found = mra.incidents(table, ["shop"], "step", "sum(sold)", details=True)
    assert found.to_arrow()["series"][0].as_py()[-1]["observed"] == 3000
    assert "&lt;figure&gt;" in found._repr_html_()
