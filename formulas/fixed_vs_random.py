"""Should the car model be a fixed effect, a random one, or left out?"""

from pathlib import Path

import glmcred

policies = glmcred.read(Path(__file__).resolve().parents[1] / "datasets" / "sample_portfolio.csv")

comparison = glmcred.compare(
    "claims ~ coverage + band(driver_age, [25, 35, 50, 70]) + area + bm + (1 | make/model)",
    policies,
    family="poisson",
    exposure="exposure",
    fold_by="client",  # a client's years are not independent, so they stay in one fold
)
print(comparison.summary())

comparison.to_html("glmcred-fixed_vs_random-compare/report.html")
