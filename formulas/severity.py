"""The cost of a claim: Gamma, with the number of claims as the volume."""

from pathlib import Path

import glmcred

policies = glmcred.read(Path(__file__).resolve().parents[1] / "datasets" / "sample_portfolio.csv")

fit = glmcred.fit(
    "amount ~ coverage + band(driver_age, [25, 35]) + log(power) + (1 | make)",
    policies,
    family="gamma",
    exposure="claims",
    cap="99%",  # the excess is spread back over all claims
    balance=True,  # a Gamma fit does not reproduce the total by itself
)
print(fit.summary())

fit.tariff.save("glmcred-severity/tariff.json")
fit.to_html("glmcred-severity/report.html")
