"""What each plot draws is read back from its artists."""

import io
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import build_design_matrices, dmatrix
from scipy import stats

import glmcred
from glmcred import plots
from glmcred.charts import checks
from glmcred.charts.scales import short
from glmcred.errors import ConvergenceWarning, ModelError
from tests.conftest import ROOT
from tests.report.books import COVERS, book

POISSON = {"family": "poisson", "exposure": "exposure"}
NESTED = "claims ~ cover + age + (1 | make/model)"


@pytest.fixture(scope="module")
def data():
    return book()


@pytest.fixture(scope="module")
def fit(data):
    return glmcred.fit(NESTED, data, **POISSON)


def marks(figure, marker="o"):
    """The points of each line with this marker."""
    return [line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == marker]


def bars(figure):
    return np.array(
        [path.vertices[:, 1].max() for path in figure.axes[1].collections[0].get_paths()]
    )


def names(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def oracle(formula, data):
    return smf.glm(formula, data, family=sm.families.Poisson(), exposure=data["exposure"]).fit()


def test_relativities_are_statsmodels_estimates_over_the_exposure(data):
    figure = plots.relativities(
        glmcred.fit("claims ~ cover", data, base="first", **POISSON), "cover", alpha=0.2
    )
    theirs = oracle("claims ~ cover", data)
    assert names(figure.axes[1].xaxis) == sorted(COVERS)
    np.testing.assert_allclose(marks(figure)[0][:, 1], [1, *np.exp(theirs.params[1:])], rtol=1e-6)
    intervals = np.array(figure.axes[0].collections[0].get_segments())[1:, :, 1]
    np.testing.assert_allclose(intervals, np.exp(theirs.conf_int(0.2)[1:]), rtol=1e-5)
    np.testing.assert_allclose(bars(figure), data.groupby("cover")["exposure"].sum())


@pytest.mark.parametrize("term", ["bs(age, df=5)", "np.log(age)"])
def test_a_curve_and_its_band_are_statsmodels_contrasts_with_the_median(data, term):
    fit = glmcred.fit(f"claims ~ {term}", data, **POISSON)
    figure = plots.relativities(fit, *fit.tariff.tables)
    ages, curve = figure.axes[0].lines[-1].get_data()
    assert (ages[0], ages[-1]) == (18, 79)

    shares = data.groupby("age")["exposure"].sum().cumsum() / data["exposure"].sum()
    median = (shares >= 0.5).idxmax()
    (design,) = build_design_matrices([dmatrix(term, data).design_info], {"age": [*ages, median]})
    contrast = np.asarray(design[:-1] - design[-1])
    theirs = oracle(f"claims ~ {term}", data).t_test(contrast)
    np.testing.assert_allclose(curve, np.exp(theirs.effect), rtol=1e-5)
    outline = pd.DataFrame(figure.axes[0].collections[0].get_paths()[0].vertices)
    band = outline.groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(band, np.exp(theirs.conf_int()), rtol=1e-4)
    assert bars(figure).sum() == pytest.approx(data["exposure"].sum())


def test_a_factor_shows_its_observed_and_fitted_rates(data):
    """Under a Gamma GLM the two differ. The fitted rates are those of statsmodels."""
    claims = data[data["claims"] == 1]
    fit = glmcred.fit("amount ~ cover + age", claims, family="gamma")
    gamma = sm.families.Gamma(sm.families.links.Log())
    theirs = smf.glm("amount ~ cover + age", claims, family=gamma).fit()
    means = claims.assign(fitted=theirs.fittedvalues).groupby("cover")[["amount", "fitted"]].mean()
    observed, fitted = (line.get_ydata() for line in plots.relativities(fit, "cover").axes[2].lines)
    np.testing.assert_allclose(np.column_stack([observed, fitted]), means, rtol=1e-5)


def cells(figure):
    """A heat map's texts, by the names of their row and column."""
    axes = figure.axes[0]
    across, down = names(axes.xaxis), names(axes.yaxis)
    places = ((np.rint(text.get_position()).astype(int), text.get_text()) for text in axes.texts)
    return {(down[y], across[x]): text for (x, y), text in places}


def test_a_heat_map_shows_what_a_pair_adds_to_its_margins():
    """Rates of 1, 2, 3 and 12: the last is twice the 2 × 3 that the margins would give."""
    table = {"a": [*"ppqq"], "b": [*"xyxy"], "claims": [100, 200, 300, 1200], "exposure": 100}
    fit = glmcred.fit("claims ~ a * b", table, base="first", **POISSON)
    shown = cells(plots.interaction(fit, "a:b"))
    assert shown == {("p", "x"): "1.00", ("p", "y"): "1.00", ("q", "x"): "1.00", ("q", "y"): "2.00"}
    with pytest.raises(ModelError, match="a is not an interaction"):
        plots.interaction(fit, "a")


def test_a_heat_map_of_two_numbers_is_measured_from_their_means(data):
    data = data.assign(size=np.resize([0.0, 11, 5], len(data)))
    shown = cells(
        plots.interaction(glmcred.fit("claims ~ age * size", data, **POISSON), "age:size")
    )
    slope = oracle("claims ~ age * size", data).params["age:size"]
    age, size = (np.average(data[name], weights=data["exposure"]) for name in ("age", "size"))
    for (down, across), text in shown.items():
        effect = slope * (float(down) - age) * (float(across) - size)
        assert float(text) == pytest.approx(np.exp(effect), abs=0.006)


def test_two_way_actual_against_expected_stars_the_cells_beyond_noise(data):
    fit = glmcred.fit("claims ~ cover + fuel", data, **POISSON)
    odd = (data["cover"] == "_basic") & (data["fuel"] == "diesel")
    later = data.assign(claims=data["claims"] * np.where(odd, 2, 1))
    shown = cells(plots.actual_vs_expected(fit, later, ["cover", "fuel"]))
    expected = oracle("claims ~ cover + fuel", data).fittedvalues
    ratio = later["claims"][odd].sum() / expected[odd].sum()
    assert {cell: text for cell, text in shown.items() if "*" in text} == {
        ("diesel", "_basic"): f"{ratio:.2f}*"
    }
    (ratios,) = marks(plots.actual_vs_expected(fit, data, "cover"))
    np.testing.assert_allclose(ratios[:, 1], 1, rtol=1e-6)


def test_a_bare_column_names_its_term(data):
    fit = glmcred.fit("claims ~ band(age, [30]) + (1 | make/model)", data, **POISSON)
    assert names(plots.relativities(fit, "age").axes[1].xaxis) == ["<30", ">=30"]
    assert plots.credibility(fit, "model").axes[0].get_title("left") == "Credibility: make:model"


def test_a_map_has_each_place_at_its_coordinates_and_the_dear_side_in_red(data):
    """At 60° north a degree of longitude is half as long as one of latitude."""
    east, north = np.divmod(np.arange(36), 6)
    places = pd.DataFrame({"place": range(36), "lon": east * 0.2, "lat": 59.75 + north * 0.1})
    where = np.arange(len(data)) % 36
    claims = np.random.default_rng(1).poisson(np.exp(0.3 * east[where]))
    rows = {"place": where, "claims": claims}
    fit = glmcred.fit("claims ~ geo(place)", rows, family="poisson", places=places)
    every, *classes = plots.places(fit, "place").axes[0].lines
    np.testing.assert_allclose(
        sorted(every.get_xydata().tolist()), np.column_stack([east * 0.1, places["lat"]])
    )
    redness = {}
    for line in classes:
        red, _, blue = matplotlib.colors.to_rgb(line.get_color())
        redness |= dict.fromkeys(line.get_xdata().round(3), red - blue)
    assert redness[0] < -0.2 < 0.2 < redness[0.5]


def test_a_saved_tariff_is_drawn_without_its_data(fit, tmp_path):
    fit.tariff.save(tmp_path / "tariff.json")
    tariff = glmcred.load(tmp_path / "tariff.json")
    axes = plots.relativities(tariff, "age").axes[0]
    ages, curve = axes.lines[-1].get_data()
    np.testing.assert_allclose(np.diff(np.log(curve)) / np.diff(ages), fit.params["age"])


def test_an_interaction_has_a_series_for_each_level_of_its_smaller_factor(data):
    fit = glmcred.fit("claims ~ 0 + cover:fuel", data, **POISSON)
    figure = plots.relativities(fit, "cover:fuel")
    sums = data.groupby(["fuel", "cover"])[["claims", "exposure"]].sum()
    drawn = np.concatenate(marks(figure))[:, 1]
    np.testing.assert_allclose(drawn, sums["claims"] / sums["exposure"], rtol=1e-6)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "diesel",
        "petrol",
        "observed",
        "fitted",
    ]


def test_a_long_factor_keeps_its_largest_levels_and_says_so(fit, data):
    figure = plots.relativities(fit, "make")
    largest = data.groupby("make")["exposure"].sum().nlargest(30)
    np.testing.assert_allclose(np.sort(bars(figure))[::-1], largest)
    assert figure.axes[1].get_xlabel() == "the 30 of 80 levels with most exposure"


def test_a_level_with_no_claims_is_marked_and_not_drawn_as_an_estimate(data):
    data = data.assign(claims=data["claims"].where(data["cover"] != "_basic", 0))
    with pytest.warns(ConvergenceWarning):
        figure = plots.relativities(glmcred.fit("claims ~ cover", data, **POISSON), "cover")
    assert marks(figure)[0][:, 0].tolist() == [0, 2]
    assert marks(figure, "x")[0][:, 0].tolist() == [1]


def test_shrinkage_and_z_on_hachemeisters_data():
    """The collective premium and Z are those that R's actuar prints for cm(~state)."""
    table = pd.read_csv(ROOT / "datasets" / "hachemeister.csv")
    fit = glmcred.fit("severity ~ (1 | state)", table, weights="claims", variance="moments")
    z = np.array([0.9847404, 0.9276352, 0.8984754, 0.7279092, 0.9587911])
    weight = table.groupby("state")["claims"].sum()
    own = (table["severity"] * table["claims"]).groupby(table["state"]).sum() / weight - 1683.713
    raw, credible = marks(plots.shrinkage(fit, "state"))
    np.testing.assert_allclose(raw, np.column_stack([weight, own]), atol=1e-3)
    np.testing.assert_allclose(credible[:, 1], z * own, atol=1e-3)
    (drawn,) = marks(plots.credibility(fit, "state"))
    np.testing.assert_allclose(drawn, np.column_stack([weight, z]), atol=1e-6)


@pytest.mark.parametrize("groups", [None, {"make:model": 3}])
@pytest.mark.parametrize("term", ["make", "make:model"])
def test_raw_relativities_obey_jewells_credibility_formula_in_both_tiers(data, term, groups):
    fit = glmcred.fit(NESTED, data, groups=groups, variance="reml", **POISSON)
    raw, credible = marks(plots.shrinkage(fit, term))
    on_scale = np.isin(credible[:, 0], raw[:, 0])
    z = fit.levels(term)["z"].to_numpy()[on_scale]
    assert on_scale.mean() > 0.9
    np.testing.assert_allclose(credible[on_scale, 1], z * raw[:, 1] + 1 - z, atol=1e-4)


def test_a_caterpillar_names_the_largest_levels_in_order(fit):
    figure = plots.caterpillar(fit, "make", top=12)
    table = fit.levels("make").nlargest(12, "volume").sort_values("relativity", ascending=False)
    assert names(figure.axes[0].yaxis) == [short(name, 28) for name in table.index]
    np.testing.assert_allclose(marks(figure)[0][:, 0], table["relativity"])
    intervals = np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(intervals, table[["lower", "upper"]])
    (every,) = marks(plots.caterpillar(fit, "make"))
    np.testing.assert_allclose(every[:, 1], np.sort(fit.levels("make")["relativity"]))


def test_convergence_shows_each_iteration_and_a_failure(fit, data):
    np.testing.assert_allclose(marks(plots.convergence(fit))[0][:, 1], fit.history["change"])
    with pytest.warns(ConvergenceWarning):
        stopped = glmcred.fit(NESTED, data, max_iter=2, **POISSON)
    assert plots.convergence(stopped).axes[0].get_title("left") == "NOT CONVERGED"


def test_lift_and_lorenz_of_two_classes_worked_by_hand():
    """Rates of 0.1 and 0.3 on equal exposure: the cheaper half has a quarter of the claims."""
    data = pd.DataFrame({"kind": [*"aabb"], "claims": [0, 2, 2, 4], "exposure": 10.0})
    fit = glmcred.fit("claims ~ kind", data, **POISSON)
    later = data.assign(claims=[2, 2, 2, 3], premium=[1, 1, 2, 2])
    figure = plots.lift(fit, later)
    np.testing.assert_allclose(marks(figure, ".")[0], [[1, 0.1], [2, 0.3]], rtol=1e-6)
    np.testing.assert_allclose(marks(figure)[0], [[1, 0.2], [2, 0.25]])
    model, current = marks(plots.lift(fit, later, current="premium"), ".")
    np.testing.assert_allclose(
        [model[:, 1], current[:, 1]], [[0.5, 1.5], [2 / 3, 4 / 3]], rtol=1e-6
    )
    figure = plots.lorenz(fit, data)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_xydata(), [[0, 0], [0.5, 0.25], [1, 1]])
    assert figure.legends[0].get_texts()[0].get_text() == "model: Gini 0.250"


def test_qq_of_a_normal_sample_is_its_standardised_order_statistics():
    values = np.random.default_rng(3).normal(5, 2, 200)
    (points,) = marks(plots.qq(glmcred.fit("y ~ 1", pd.DataFrame({"y": values}))))
    np.testing.assert_allclose(points[:, 0], stats.norm.ppf((np.arange(200) + 0.5) / 200))
    np.testing.assert_allclose(points[:, 1], np.sort(stats.zscore(values)), atol=1e-5)


def test_qq_keeps_the_tails_of_the_fits_own_residuals(fit):
    (points,) = marks(plots.qq(fit, seed=4))
    residuals = np.sort(fit.residuals("quantile", seed=4))
    np.testing.assert_allclose(points[:100, 1], residuals[:100])
    np.testing.assert_allclose(points[-100:, 1], residuals[-100:])


def test_qq_of_a_large_portfolio_says_that_it_is_a_sample(fit, monkeypatch):
    monkeypatch.setattr(checks, "QQ_ROWS", 250)
    figure = plots.qq(fit)
    assert len(marks(figure)[0]) == 250
    assert "a random 250 of 4,000 rows" in figure.axes[0].get_xlabel()


def test_names_are_not_read_as_mathtext_or_hidden_from_a_legend(data):
    data = data.assign(**{"$kind$": np.resize(["$x_1^$", "_b", "Škoda", "d"], len(data))})
    figure = plots.relativities(
        glmcred.fit("claims ~ 0 + `$kind$`:cover", data, **POISSON), "$kind$:cover"
    )
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # this machine may have no Chinese font
        figure.savefig(buffer, format="svg")
    texts = {element.text for element in ElementTree.fromstring(buffer.getvalue()).iter()}
    assert {"$x_1^$", "_b", "Škoda", "$kind$:cover", *COVERS} <= texts


def test_a_long_name_keeps_both_ends():
    assert short("Mercedes-Benz Sprinter 316 CDI", 20) == "Mercedes-B…r 316 CDI"
    assert short("比亚迪" * 9, 10) == "比亚…亚迪"
    assert short("two\nlines\x00") == "two lines "


def test_a_notebook_can_show_a_plot_and_no_global_state_is_touched():
    script = """
import sys, matplotlib, glmcred, pandas
before = list(dict.items(matplotlib.rcParams))
fit = glmcred.fit("y ~ x", pandas.DataFrame({"x": [1, 2, 3, 4], "y": [1.0, 3.0, 2.0, 5.0]}))
assert glmcred.plots.relativities(fit, "x")._repr_png_().startswith(b"\\x89PNG")
fit.to_html()
assert "matplotlib.pyplot" not in sys.modules
assert list(dict.items(matplotlib.rcParams)) == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_plots_and_comparisons_in_threads_change_no_setting(fit, data, monkeypatch):
    """Even a change that is put back would reach the other threads in the meantime."""
    plots.qq(fit)
    changed = []
    monkeypatch.setattr(matplotlib.RcParams, "__setitem__", lambda *args: changed.append(args))
    before = list(warnings.filters)
    jobs = [
        lambda: plots.relativities(fit, "cover"),
        fit.to_html,
        *[lambda: glmcred.compare({"a": fit}, data, folds=2)] * 2,
    ]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: job(), jobs))
    assert (changed, warnings.filters) == ([], before)


def test_the_wrong_term_or_model_is_refused_with_the_cause(fit, data):
    with pytest.raises(ModelError, match="Did you mean 'cover'"):
        plots.relativities(fit, "covr")
    with pytest.raises(ModelError, match="cover is not a multi-level factor"):
        plots.shrinkage(fit, "cover")
    with pytest.raises(ModelError, match="top is 0"):
        plots.caterpillar(fit, "make", top=0)
    with pytest.raises(ModelError, match="needs a fit, not a Tariff"):
        plots.qq(fit.tariff)
    with pytest.raises(ModelError, match="a fit or a tariff, not DataFrame"):
        plots.relativities(data, "cover")
    with pytest.raises(ModelError, match="grouped or multiplied"):
        plots.shrinkage(fit.tariff.with_groups("make:model", 3), "make:model")
    with pytest.raises(ModelError, match="Fixed effects have no credibility"):
        plots.shrinkage(glmcred.fit("claims ~ (1 | make)", data, method="fixed", **POISSON), "make")
    with pytest.raises(ModelError, match="leaves the random terms out"):
        plots.caterpillar(glmcred.fit(NESTED, data, method="pooled", **POISSON), "make")
