"""The calls that explain a metric, and their notices."""

import datetime as dt
import warnings

import datafusion_mra as mra
import pyarrow as pa
import pytest


def sales(days):
    """Four shops, of which `b` doubles its price in the third week."""
    rows = [
        {"day": dt.date(2025, 1, 1) + dt.timedelta(day), "shop": shop, "units": 100 + (day * 7 + at * 3) % 5}
        for day in range(days)
        for at, shop in enumerate("abcd")
    ]
    for row in rows:
        row["revenue"] = row["units"] * (4 if row["shop"] == "b" and row["day"].day > 14 else 2)
    return pa.Table.from_pylist(rows)


def test_factors_units_and_details_reach_the_query():
    factors = {"volume": "sum(units)", "price": "sum(revenue) / sum(units)"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mra.explain_change(
            sales(28), ["shop"], "sum(revenue)", "day >= '2025-01-15'", factors=factors, unit="day", details=True
        )
    row = result.to_arrow().to_pylist()[1]
    assert (row["segment"], row["control_rows"]) == ("shop = b", 14)
    assert row["price_effect"] == pytest.approx(row["effect"], rel=0.02)


def test_periods_of_different_lengths_get_a_notice():
    with pytest.warns(mra.Notice, match="the control side covers 14 days and the test side 15"):
        mra.explain_change(sales(29), ["shop"], "sum(revenue)", "day >= '2025-01-15'")


def test_no_segment_gets_a_notice_that_names_the_remedy():
    arguments = (sales(28), ["shop"], "avg(units)", "day >= '2025-01-15'")
    with pytest.warns(mra.Notice, match="min_segments"):
        assert mra.explain_change(*arguments).to_arrow().num_rows == 2
    assert mra.explain_change(*arguments, min_segments=2).to_arrow().num_rows == 4


@pytest.mark.parametrize(("direction", "segment"), [("high", "shop = b"), ("low", "shop ≠ b")])
def test_a_level_is_explained_in_either_direction(direction, segment):
    result = mra.explain_metric(sales(31), ["shop"], "sum(revenue) / sum(units)", direction=direction)
    assert result.to_arrow()["segment"].to_pylist() == ["(all)", segment, "(rest)"]
