"""Claim frequency: a Poisson GLM, with credibility for car models and postcodes."""

from pathlib import Path

import glmcred

policies = glmcred.read(Path(__file__).resolve().parents[1] / "datasets" / "sample_portfolio.csv")

fit = glmcred.fit(
    "claims ~ coverage + band(driver_age, [25, 35, 50, 70]) + fuel + area + bm + log(power)"
    " + (1 | make/model) + (1 | district/postcode)",
    policies,
    family="poisson",
    exposure="exposure",
)
print(fit.summary())
print(fit.levels("make:model").nlargest(10, "volume"))

fit.tariff.save("glmcred-frequency/tariff.json")
fit.to_html("glmcred-frequency/report.html")
