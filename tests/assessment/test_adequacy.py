"""Expected values are worked by hand from the small market below."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.assessment.adequacy import rate_adequacy
from glmcred.errors import DataError, ModelError

# Cars run at 300 / 600 and taxis at 400 / 400, so the market runs at 0.7.
MARKET = pd.DataFrame(
    {
        "insurer": ["A", "A", "B", "B"],
        "use": ["car", "taxi", "car", "taxi"],
        "age": [20, 30, 40, None],
        "premium": [400.0, 100.0, 200.0, 300.0],
        "losses": [220.0, 130.0, 80.0, 270.0],
        "expenses": [100.0, 50.0, 20.0, 30.0],
    }
)


def adequacy(data=MARKET, **options):
    return rate_adequacy(data, **{"premium": "premium", "losses": "losses"} | options)


def test_ratios_and_cross_subsidy():
    found = adequacy(by="use", expenses="expenses")
    expected = {
        "loss_ratio": [0.5, 1.0],
        "expense_ratio": [0.2, 0.2],
        "combined_ratio": [0.7, 1.2],
        "relative_loss_ratio": [5 / 7, 10 / 7],
        "fair_premium": [420 / 0.9, 480 / 0.9],
        "cross_subsidy": [400 / 3, -400 / 3],
        "rate_change": [-2 / 9, 1 / 3],
    }
    np.testing.assert_allclose(found[list(expected)], pd.DataFrame(expected))
    assert adequacy().loss_ratio.to_dict() == {"all": 0.7}


def test_the_mix_index_parts_the_mix_from_performance():
    found = adequacy(by="insurer", mix="use")
    assert found.loss_ratio.tolist() == [0.7, 0.7]
    assert found.mix_index.tolist() == pytest.approx([300 / 350, 400 / 350])
    assert found.performance.tolist() == pytest.approx([350 / 300, 350 / 400])


@pytest.mark.parametrize(
    ("response", "volume"), [("losses", "exposure"), ("I(losses / premium)", "weights")]
)
def test_a_tariff_can_give_the_mix_or_the_losses(response, volume):
    fit = glmcred.fit(f"{response} ~ use", MARKET, family="gamma", **{volume: "premium"})
    assert adequacy(by="insurer", mix=fit).mix_index.tolist() == pytest.approx([6 / 7, 8 / 7])
    assert adequacy(by="insurer", losses=fit.tariff).losses.tolist() == pytest.approx([300, 400])


def test_segments_combine_band_and_keep_missing_values(tmp_path):
    MARKET.to_csv(tmp_path / "market.csv", index=False)
    found = adequacy(tmp_path / "market.csv", by=["insurer", "band(age, [35])"])
    assert found.premium.to_dict() == {
        ("A", "<35"): 500,
        ("B", ">=35"): 200,
        ("B", "(missing)"): 300,
    }


def test_a_segment_with_no_premium_has_no_ratio_but_keeps_its_losses():
    data = MARKET.assign(premium=[400, 0, 600, 0])
    found = adequacy(data, by="use")
    assert np.isnan(found.loss_ratio["taxi"])
    assert found.cross_subsidy["taxi"] == pytest.approx(-4000 / 7)
    with pytest.raises(DataError, match="no premium, and so no loss ratio: taxi"):
        adequacy(data, by="insurer", mix="use")


def test_bad_input():
    with pytest.raises(DataError, match="'age' is missing in 1 row"):
        adequacy(expenses="age")
    with pytest.raises(DataError, match="Did you mean 'insurer'"):
        adequacy(by="insurers")
    with pytest.raises(DataError, match="total of the premium is 0"):
        adequacy(MARKET.assign(premium=0))
    with pytest.raises(DataError, match="no rows"):
        adequacy(MARKET.head(0))
    with pytest.raises(ModelError, match="list of names"):
        adequacy(by=[])
