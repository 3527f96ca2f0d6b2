"""Hachemeister's (1975) five states, against R's actuar 3.3-2, function cm()."""

import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, hierarchical, regression
from tests.credibility.books import STATES, published

ONE_WAY = {
    "buhlmann": {
        "collective": 1671.01666667,
        "between": 72310.02462121,
        "within": 46040.47121212,
        "z": [0.94961431, 0.94961431, 0.94961431, 0.94961431, 0.94961431],
        "premium": [2044.04099261, 1518.5877438, 1814.23433078, 1375.98732898, 1602.23293717],
    },
    "buhlmann_straub": {
        "collective": 1683.71343705,
        "between": 89638.72623276,
        "within": 139120025.9252855,
        "z": [0.9847404, 0.92763522, 0.89847536, 0.72790921, 0.95879115],
        "premium": [2055.16535006, 1523.70627801, 1793.44360368, 1442.96654902, 1603.28540446],
    },
    "buhlmann_straub_iterative": {
        "collective": 1688.89496971,
        "between": 64366.50713607,
        "within": 139120025.9252855,
        "z": [0.97887559, 0.90200687, 0.86403358, 0.65765163, 0.94352507],
        "premium": [2053.06255348, 1528.63464794, 1789.94176815, 1467.97725578, 1604.85862321],
    },
}
TIERED = {
    "buhlmann_gisler": {
        "collective": 1742.22012311,
        "variances_cohort_state_within": [87263.69575677, 13414.84313553, 139120025.9252855],
        "cohort_premium": [1941.67540919, 1542.76483704],
        "state_premium": [2049.73255577, 1522.03164986, 1864.2800556, 1488.50434745, 1587.09672082],
    },
    "ohlsson": {
        "collective": 1745.05481591,
        "variances_cohort_state_within": [88476.10892528, 11628.44544583, 139120025.9252855],
        "cohort_premium": [1946.85918118, 1543.25045064],
        "state_premium": [
            2048.75024627,
            1523.25081628,
            1871.49133328,
            1494.22890473,
            1585.74841374,
        ],
    },
    "iterative": {
        "collective": 1746.24627135,
        "variances_cohort_state_within": [88981.28906752, 10951.90715739, 139120025.9252855],
        "cohort_premium": [1948.99714686, 1543.49539583],
        "state_premium": [
            2048.32365765,
            1523.79969094,
            1874.62541912,
            1496.56299172,
            1585.16872178,
        ],
    },
}
QUARTER_13 = {
    "origin": [2436.75221373, 1650.5329155, 2073.29609566, 1507.07010485, 1759.40303208],
    "barycentre": [2456.51916294, 1651.00524599, 2071.25239559, 1596.98707578, 1697.87120583],
}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("buhlmann", {"weight": None}),
        ("buhlmann_straub", {}),
        ("buhlmann_straub_iterative", {"estimator": "iterative"}),
    ],
)
def test_one_way(model, options):
    fit, expected = buhlmann_straub(published("hachemeister"), **STATES | options), ONE_WAY[model]
    assert list(fit.table.index) == [1, 2, 3, 4, 5]
    for name in ("collective", "between", "within"):
        assert_allclose(getattr(fit, name), expected[name], rtol=2e-8)
    for name in ("z", "premium"):
        assert_allclose(fit.table[name], expected[name], rtol=2e-8)


@pytest.mark.parametrize("estimator", TIERED)
def test_hierarchical(estimator):
    table, expected = published("hachemeister"), TIERED[estimator]
    table["cohort"] = table["state"].map({1: 1, 2: 2, 3: 1, 4: 2, 5: 2})
    fit = hierarchical(table, **STATES | {"group": ["cohort", "state"]}, estimator=estimator)
    variances = [fit.between["cohort"], fit.between["cohort:state"], fit.within]
    assert_allclose(variances, expected["variances_cohort_state_within"], rtol=1e-7)
    assert_allclose(fit.collective, expected["collective"], rtol=1e-8)
    assert_allclose(fit.tables["cohort"]["premium"], expected["cohort_premium"], rtol=1e-8)
    assert_allclose(fit.predict().sort_index(level="state"), expected["state_premium"], rtol=1e-8)


@pytest.mark.parametrize("intercept", QUARTER_13)
def test_regression(intercept):
    fit = regression(published("hachemeister"), **STATES, time="quarter", intercept=intercept)
    assert fit.at == 13
    assert_allclose(fit.table["premium"], QUARTER_13[intercept], rtol=2e-8)
