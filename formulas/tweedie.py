"""The pure premium in one model: Tweedie. Leave out `power` to have it estimated."""

from pathlib import Path

import glmcred

policies = glmcred.read(Path(__file__).resolve().parents[1] / "datasets" / "sample_portfolio.csv")

fit = glmcred.fit(
    "amount ~ coverage + band(driver_age, [25, 35, 50, 70]) + area + bm + log(power)"
    " + (1 | make/model)",
    policies,
    family="tweedie",
    power=1.5,
    exposure="exposure",
    balance=True,
)
print(fit.summary())

fit.tariff.save("glmcred-tweedie/tariff.json")
fit.to_html("glmcred-tweedie/report.html")
