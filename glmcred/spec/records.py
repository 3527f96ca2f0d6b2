"""A whole study: its sections, by name."""

from dataclasses import dataclass, field
from pathlib import Path

from glmcred.spec import sections
from glmcred.spec.keys import Section
from glmcred.spec.rate_level import IndicationSection
from glmcred.spec.steps import tariffs_named

FORMAT = 3

PRICES = (
    "losses",
    "mix",
    "current",
    "proposed",
    "tariff",
    "move_from",
    "models",
    "perils",
    "offset",
)
"""The keys that may name a tariff's file, in place of a tariff of the spec or a column."""
_FILES = ("path", "prior_tariff", "places", "renewals", "data", "triangle")

TARIFFS: dict[str, type[Section]] = {
    "models": sections.StudyModel,
    "one_way": sections.OneWay,
    "minimum_bias": sections.MinimumBias,
    "imports": sections.Import,
    "products": sections.Product,
}
"""The named sections that make a tariff, in the order that they are worked out."""
NAMED: dict[str, type[Section]] = TARIFFS | {
    "explore": sections.Explore,
    "indication": IndicationSection,
    "rate_adequacy": sections.RateAdequacy,
    "impact": sections.ImpactSection,
    "rate_change": sections.RateChangeSection,
    "monitor": sections.Monitor,
}


@dataclass(frozen=True, kw_only=True)
class Spec:
    data: sections.DataSection
    claims: sections.DataSection | None = None
    prepare: sections.Prepare | None = None
    """With this, `data` and `claims` are raw extracts, and the study is of the prepared book."""
    models: dict[str, sections.StudyModel] = field(default_factory=dict)
    one_way: dict[str, sections.OneWay] = field(default_factory=dict)
    minimum_bias: dict[str, sections.MinimumBias] = field(default_factory=dict)
    imports: dict[str, sections.Import] = field(default_factory=dict)
    products: dict[str, sections.Product] = field(default_factory=dict)
    explore: dict[str, sections.Explore] = field(default_factory=dict)
    indication: dict[str, IndicationSection] = field(default_factory=dict)
    rate_adequacy: dict[str, sections.RateAdequacy] = field(default_factory=dict)
    impact: dict[str, sections.ImpactSection] = field(default_factory=dict)
    rate_change: dict[str, sections.RateChangeSection] = field(default_factory=dict)
    monitor: dict[str, sections.Monitor] = field(default_factory=dict)
    compare: sections.Compare = field(default_factory=sections.Compare)
    export: sections.Export | None = None
    out: str | None = None
    report: bool = True
    format: int = FORMAT
    """The format that it was written in, which decides the defaults that came later."""
    path: Path | None = None
    """The spec's own file, if it has one."""

    @property
    def tariffs(self) -> list[str]:
        return [name for key in TARIFFS for name in getattr(self, key)]

    @property
    def names(self) -> list[str]:
        return [name for key in NAMED for name in getattr(self, key)]

    def section(self, name: str) -> Section:
        found: Section = next(getattr(self, k)[name] for k in NAMED if name in getattr(self, k))
        return found

    @property
    def refittable(self) -> dict[str, list[str]]:
        """What can be cross-validated, each with the models that it is made of."""
        parts = {name: [name] for name in self.models}
        parts |= {name: own.models for name, own in self.products.items() if own.models}
        return {name: own for name, own in parts.items() if set(own) <= set(self.models)}

    @property
    def inputs(self) -> list[str]:
        """Every file that the study reads."""
        files = [str(self.path)] if self.path else []
        for section in filter(None, [self.data, self.claims, *map(self.section, self.names)]):
            for key, value in section.given().items():
                if key in _FILES:
                    files.append(value)
                elif key == "steps":
                    files += filter(is_tariff_file, tariffs_named(value))
                elif key in PRICES:
                    files += filter(is_tariff_file, value if isinstance(value, list) else [value])
        return files


def is_tariff_file(price: str) -> bool:
    return price.lower().endswith((".json", ".csv", ".xlsx"))


def peril_names(product: sections.Product) -> list[str]:
    return [
        (product.peril_names or {}).get(part) or peril_name(part) for part in product.perils or ()
    ]


def peril_name(part: str) -> str:
    """A peril from a file is named after it, or after the folder of a tariff.json."""
    if not is_tariff_file(part):
        return part
    path = Path(part).absolute()
    return path.parent.name if path.stem == "tariff" else path.stem
