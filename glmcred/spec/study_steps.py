"""The two steps of a product that rest on more of the study: a refit, and an indicated level."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from glmcred._messages import listing
from glmcred.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

    from glmcred.fitting.result import Fit
    from glmcred.ratemaking import Indication
    from glmcred.spec.records import Spec
    from glmcred.spec.sections import Product
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

REFIT, INDICATION = "refit", "indication"
_SIGNATURE = ("reason", "author", "date")


def as_plain_step(step: dict[str, Any], product: Product, spec: Spec) -> dict[str, Any]:
    """Check such a step, and give an ordinary one in its place, for the checks of its signature."""
    if step.get("do") == REFIT:
        keys = ["do", *_SIGNATURE]
        if len(product.models or ()) != 1 or not set(product.models or ()) <= set(spec.models):
            raise ModelError("The step refit needs a product of one model from [models.NAME].")
    elif INDICATION in step:
        keys = ["do", INDICATION, "change", "unseen", *_SIGNATURE]
        if step.get("do") != "with_level" or str(step[INDICATION]) not in spec.indication:
            raise ModelError(
                'indication goes with do = "with_level", and names an [indication.NAME]. There '
                f"are: {listing(spec.indication) or 'none'}."
            )
    else:
        return step
    if unknown := [key for key in step if key not in keys]:
        raise ModelError(f"That step has no key {unknown[0]!r}. Its keys are: {listing(keys, 9)}.")
    return {"do": "scaled", "factor": 1} | {key: step[key] for key in _SIGNATURE if key in step}


def refitted(fit: Fit, edited: Tariff, step: dict[str, Any]) -> tuple[Tariff, pd.DataFrame]:
    """The tariff with its other terms fitted again around its edits, and what those cost."""
    from msgspec.structs import replace

    from glmcred.fitting.refit import refit_around
    from glmcred.tariff.core import Tariff, model_of

    refit = refit_around(fit, edited)
    model = model_of(refit.tariff)
    *earlier, last = model.adjustments
    said = "".join(f" {key.title()}: {step[key]}" for key in _SIGNATURE if key in step)
    last = replace(last, description=last.description + said)
    return Tariff(replace(model, adjustments=[*earlier, last])), refit.cost


def at_indicated_level(
    indication: Indication, tariff: Tariff, step: dict[str, Any]
) -> tuple[Callable[[], Table], dict[str, Any]]:
    """The rows and the keys of the ordinary step that sets a tariff to an indication's level."""
    from glmcred.io.data import as_table
    from glmcred.ratemaking.indication import level_options

    rows, options = level_options(indication, tariff, step.get("change"))
    stated = {key: value for key, value in step.items() if key not in (INDICATION, "change")}
    return lambda: as_table(rows), options | stated
