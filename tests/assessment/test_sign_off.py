"""Rate changes on a book small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.assessment import rate_change
from glmcred.errors import DataError, ModelError
from tests.report.test_html import charts, words

OLD = glmcred.Tariff.from_tables(
    100, {"area": {"Town": 1, "<b>City": 2}, "use": {"private": 1, "work": 1.5}}, exposure="years"
)
NEW = OLD.edited({"area[<b>City]": 3}).with_premium(fixed=10)
BOOK = pd.DataFrame(
    {
        "area": ["Town", "Town", "<b>City", "<b>City"],
        "use": ["private", "work", "private", "private"],
        "years": 0.5,
        "paid": [200, 160, 200, np.nan],
    }
)


def test_each_policy_counts_for_a_year_through_each_step():
    """100 + 150 + 200 + 200 becomes 100 + 150 + 300 + 300, and then 10 more for each."""
    change = rate_change(OLD, NEW, BOOK)
    assert change.steps["total"].tolist() == pytest.approx([650, 850, 890])
    assert change.segments["change"].to_dict() == pytest.approx(
        {
            "use work": 160 / 150 - 1,
            "area Town": 270 / 250 - 1,
            "area <b>City": 620 / 400 - 1,
            "use private": 730 / 500 - 1,
        }
    )
    assert list(change.segments.index[:2]) == ["use work", "area Town"]
    assert change.summary().startswith("The total premium rises by 36.92%, from 650 to 890.")
    page = change.to_html()
    assert "area <b>City 2.000 3.000 50.0" in words(page)
    assert "use work 1.500 1.500 0.0" in words(page)
    assert "<b>" not in page + change._repr_html_()
    assert {"area", "use"} <= set(charts(page))


def test_renewals_at_the_cap_and_new_business():
    """Full prices of 110, 160 and 310 against 200, 160 and 200, with at most 20% a year."""
    capped = NEW.with_renewal_cap(BOOK[:3], current="paid", down=0.2, up=0.2, target=560)
    change = rate_change("paid", capped, BOOK, by="area")
    assert change.notes == ["Left out as new business, having no current premium: 1 row."]
    assert change.impact.rows["proposed"].tolist() == pytest.approx([160, 160, 240])
    assert change.caps["uncapped"].to_dict() == pytest.approx({("down", 3): 110, ("up", 3): 310})
    assert (
        "pay 70 less than their full price, and those held back from a fall pay 50 more"
        in words(change.to_html())
    )


def test_without_data_only_the_tables_are_compared():
    change = rate_change(OLD, NEW)
    assert change.impact is change.steps is change.segments is None
    assert "+50.0%" in change.summary()
    assert "Winners" not in change.to_html()
    assert charts(change.to_html()) == ["area"]
    assert rate_change(OLD, OLD).summary() == "The two tariffs have the same tables and rules."


def test_bad_input_is_named():
    with pytest.raises(ModelError, match="needs the policies"):
        rate_change("paid", NEW)
    with pytest.raises(DataError, match="'paid' is negative in 1 row"):
        rate_change("paid", NEW, BOOK.assign(paid=[1, 2, -3, 4]))
    with pytest.raises(DataError, match="No row has a current premium"):
        rate_change("paid", NEW, BOOK.assign(paid=0))
