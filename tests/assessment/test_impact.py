"""Expected values are worked by hand: the flat rate is 100, and the areas' are 110, 80 and 150."""

import numpy as np
import pandas as pd
import pytest

from glmcred.assessment.impact import impact
from glmcred.assessment.traditional import one_way
from glmcred.errors import DataError, ModelError

BOOK = pd.DataFrame(
    {
        "area": ["A", "A", "B", "C"],
        "all": "all",
        "years": [1.0, 2.0, 4.0, 1.0],
        "losses": [110.0, 220.0, 320.0, 150.0],
        "premium": [200.0, 400.0, 800.0, 200.0],
    },
    index=[11, 12, 13, 14],
)
FLAT, BY_AREA = (one_way(f"losses ~ {name}", BOOK, exposure="years") for name in ("all", "area"))


def test_the_distribution_of_changes():
    found = impact(FLAT, BY_AREA.tariff, BOOK)
    assert found.overall == pytest.approx(0)
    assert found.rows.change.to_dict() == pytest.approx({11: 0.1, 12: 0.1, 13: -0.2, 14: 0.5})
    bands = found.distribution(edges=[-0.1, 0.1])
    assert bands.share.to_dict() == {"under -10%": 0.5, "-10% to +10%": 0, "+10% and over": 0.5}
    assert bands.proposed.tolist() == pytest.approx([320, 0, 480])
    assert found.quantiles[[0, 0.5, 0.75, 1]].tolist() == pytest.approx([-0.2, -0.2, 0.1, 0.5])
    assert "between -20.0% and +50.0%" in found.summary()


def test_who_moves_most():
    found = impact(FLAT, BY_AREA, BOOK)
    areas = found.segments("area")
    assert areas.index.tolist() == ["C", "B", "A"]
    assert areas.change.tolist() == pytest.approx([0.5, -0.2, 0.1])
    assert found.segments("all").loc["all", ["lowest", "highest"]].tolist() == pytest.approx(
        [-0.2, 0.5]
    )
    assert found.movers(1).area.to_dict() == {14: "C", 13: "B"}
    assert found.movers().index.tolist() == [14, 11, 12, 13]
    assert impact(FLAT, FLAT, BOOK).movers().empty


def test_a_column_of_premium_is_earned_over_the_exposure():
    assert impact("premium", BY_AREA, BOOK).overall == pytest.approx(-0.5)
    balanced = impact("premium", BY_AREA, BOOK, balance=True)
    np.testing.assert_allclose(balanced.rows.change, [0.1, 0.1, -0.2, 0.5])
    assert "multiplied by 2 " in balanced.summary()


def test_quotes_with_no_exposure_count_once_each():
    found = impact(FLAT, BY_AREA, BOOK[["area", "all"]])
    assert found.overall == pytest.approx(450 / 400 - 1)
    assert "each row counts as one unit" in found.summary()


def test_a_row_with_no_exposure_and_no_premium_is_reported():
    found = impact("premium", BY_AREA, BOOK.assign(years=[1, 2, 4, 0], premium=[110, 220, 320, 0]))
    assert found.overall == pytest.approx(0)
    assert found.distribution().rows.sum() == 3
    assert "1 row" in found.notes[0]


def test_bad_input():
    with pytest.raises(DataError, match="not above 0 in 1 row"):
        impact("premium", BY_AREA, BOOK.assign(premium=[0, 1, 1, 1]))
    with pytest.raises(DataError, match="premium on no exposure"):
        impact("premium", BY_AREA, BOOK.assign(years=[0, 1, 1, 1]))
    with pytest.raises(DataError, match="negative"):
        impact(FLAT, BY_AREA, BOOK.assign(years=-1))
    with pytest.raises(DataError, match="has not seen"):
        impact(FLAT, BY_AREA, BOOK.assign(area="D"))
    with pytest.raises(ModelError, match="rising"):
        impact(FLAT, BY_AREA, BOOK).distribution(edges=[0.1, -0.1])
