"""Frequency times severity, set against direct fits, then loaded to a gross premium."""

from pathlib import Path

import glmcred

policies = glmcred.read(Path(__file__).resolve().parents[1] / "datasets" / "sample_portfolio.csv")

how_often = "coverage + band(driver_age, [25, 35, 50, 70]) + area + bm"
how_much = "coverage + band(driver_age, [25, 35]) + log(power)"

frequency = glmcred.fit(
    f"claims ~ {how_often} + (1 | make/model)", policies, family="poisson", exposure="exposure"
)
severity = glmcred.fit(f"amount ~ {how_much}", policies, family="gamma", exposure="claims")
tweedie = glmcred.fit(
    f"amount ~ {how_often} + (1 | make/model)",
    policies,
    family="tweedie",
    power=1.5,
    exposure="exposure",
)
zero_adjusted = glmcred.fit(
    f"amount ~ {how_much}", policies, family="zaig", zero=f"~ {how_often}", exposure="exposure"
)

comparison = glmcred.compare(
    {"pure_premium": (frequency, severity), "tweedie": tweedie, "zero_adjusted": zero_adjusted},
    policies,
    fold_by="client",
)
print(comparison.summary())
comparison.to_html("glmcred-pure_premium-compare/report.html")

pure = (frequency.tariff * severity.tariff).balanced_to(policies)
gross = pure.with_loadings(safety=0.05, expense=0.20)
print(f"\nBase rate: {pure.base_rate:.2f} pure, {gross.base_rate:.2f} gross")

gross.save("glmcred-pure_premium/gross_premium/tariff.json")
gross.to_excel("glmcred-pure_premium/gross_premium/tariff.xlsx")
