"""The first version of the work: from a spec, a data file, a fit, a tariff, or nothing."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

import glmcred
from glmcred._files import PathLike, replacing
from glmcred._messages import warn
from glmcred.errors import DataError, GlmcredWarning, ModelError
from glmcred.families.registry import resolve_family
from glmcred.fitting.result import Fit, fitted_of
from glmcred.io.data import as_table
from glmcred.spec.parse import load_spec
from glmcred.spec.records import FORMAT, Spec
from glmcred.spec.sections import DataSection, ModelSection
from glmcred.table.carry import carried_frame
from glmcred.tariff.core import Tariff, model_of
from glmcred.workbench.work import HISTORY, SPEC, Plain, Work, as_plain

_DEMO_POLICIES, _DEMO_YEARS = 60_000, 5  # enough claims for curves and a trend, fitted in seconds
_DEMO_CHANGES = {"2021-04-01": 0.06, "2023-10-01": 0.1}


def work_on(
    source: Any, data: Any, out: PathLike | None, reading: dict[str, Any]
) -> tuple[Work, str]:
    """The work, and its title."""
    if isinstance(source, Fit | Tariff):
        return _of_object(source, data, out), "a fit" if isinstance(source, Fit) else "a tariff"
    if data is not None:
        raise ModelError("data goes with a fit or a tariff. Give a frame or a file by itself.")
    if source is None:
        folder = _folder(out, "workbench")
        return Work(folder, _simulated(folder), "simulated"), "a simulated book"
    if not isinstance(source, str | os.PathLike):
        return _of_object(None, source, out), "a frame"
    path = Path(os.path.expanduser(source)).resolve()
    if not path.exists():
        raise DataError(f"There is no file {source}.")
    is_spec = path.suffix.lower() == ".toml"
    if is_spec and reading:
        raise ModelError("A spec says how its data is read, so it takes no flags for that.")
    if (
        path.name == SPEC
        and path.with_name(HISTORY).exists()
        and _folder(out or path.parent, "") == path.parent
    ):
        return Work(path.parent, None, str(path)), path.parent.name
    spec = load_spec(path) if is_spec else Spec(data=DataSection(path=str(path), **reading))
    folder = _folder(out, f"{path.name.partition('.')[0]}-workbench")
    return Work(folder, as_plain(spec, folder), str(path)), path.name


def _folder(out: PathLike | None, name: str) -> Path:
    return Path(os.path.expanduser(out or f"glmcred-{name}")).resolve()


def _write(path: Path, frame: pd.DataFrame) -> None:
    with replacing(path) as scratch:
        if path.suffix == ".csv":
            frame.to_csv(scratch, index=False)
        else:
            frame.to_parquet(scratch, index=False)


def _of_object(source: Fit | Tariff | None, data: Any, out: PathLike | None) -> Work:
    """The rows are written beside the work, since a spec reads only files."""
    if data is None:
        raise ModelError("Give data, the policies to judge the tariff on.")
    frame = carried_frame(as_table(data))
    digest = hashlib.sha256(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    tariff = source.tariff if isinstance(source, Fit) else source
    digest.update(repr(tariff and model_of(tariff)).encode())
    folder, mark = _folder(out, f"workbench-{digest.hexdigest()[:8]}"), digest.hexdigest()
    plain: Plain = {
        "format": FORMAT,
        "out": "results",
        "data": {"path": f"policies-{mark[:8]}.parquet"},
    }
    if isinstance(source, Fit) and (model := _as_model(source)):
        plain["models"] = {"model": model}
    elif tariff:
        plain["imports"] = {"tariff": {"path": f"tariff-{mark[:8]}.json"}}
    work = Work(folder, plain, mark)
    _write(folder / plain["data"]["path"], frame)
    if tariff and "imports" in plain:
        tariff.save(folder / plain["imports"]["tariff"]["path"])
    if "places" in plain.get("models", {}).get("model", {}):
        assert isinstance(source, Fit)
        _write(folder / "places.parquet", carried_frame(as_table(fitted_of(source).options.places)))
    return work


def _as_model(fit: Fit) -> dict[str, Any] | None:
    """A fit's options as a spec's keys; None if one of them is more than a spec can say."""
    fitted = fitted_of(fit)
    family = fitted.options.family
    given = {key: getattr(fitted.options, key, None) for key in ModelSection.__struct_fields__}
    given |= {"formula": fit.tariff.formula, "family": family.name}
    power = (
        None
        if repr(resolve_family(family.name)) == repr(family)
        else getattr(family, "power", None)
    )
    given["power"], is_named = power, repr(resolve_family(family.name, power=power)) == repr(family)
    given |= {"places": "places.parquet"} if given["places"] is not None else {}
    given = {
        key: value
        for key, value in given.items()
        if value is not None and value is not False and value not in ((), [], {})
    }
    try:
        if is_named and fitted.options.offset_tariff is None:
            return msgspec.to_builtins(msgspec.convert(given, ModelSection).given())  # type: ignore[no-any-return]
    except (msgspec.ValidationError, TypeError):
        pass
    warn(
        "This fit has options that a spec cannot hold, so it is opened as a tariff, which can be "
        "edited but not refitted.",
        GlmcredWarning,
    )
    return None


def _simulated(folder: Path) -> Plain:
    """Raw extracts with delays and past changes of rates, so that a whole review can be tried."""
    if not (folder / SPEC).exists():
        book = glmcred.simulate(_DEMO_POLICIES, years=_DEMO_YEARS, seed=1)
        raw = book.extracts(
            faults=0, inflation=0.04, reporting=0.1, settlement=0.4, rate_changes=_DEMO_CHANGES
        )
        annual = raw.policies["premium"]
        for name, frame in (
            ("policies", raw.policies.assign(annual_premium=annual)),
            ("claims", raw.claims),
            ("places", _places(book.data)),
        ):
            _write(folder / f"simulated_{name}.csv", frame)
    columns = {
        name: name for name in ("start", "end", "cancelled", "claim", "date", "amount", "booked")
    }
    window = {"since": "2021-01-01", "valuation": "2024-12-31", "period": "year"}
    return {
        "format": FORMAT,
        "out": "results",
        "data": {"path": "simulated_policies.csv"},
        "claims": {"path": "simulated_claims.csv"},
        "prepare": {
            "key": ["policy"],
            "premium": ["premium"],
            **columns,
            **window,
            "development": "estimate",
        },
        "models": {
            "frequency": {
                "formula": "claims ~ coverage + area + s(driver_age) + band(bm, [1, 4, 9]) + "
                "s(power) "
                "+ (1 | make/model) + geo(postcode)",
                "family": "poisson",
                "exposure": "exposure",
                "places": "simulated_places.csv",
            },
            "severity": {
                "formula": "amount ~ coverage + s(power)",
                "family": "gamma",
                "exposure": "claims",
            },
        },
        "products": {
            "motor": {
                "models": ["frequency", "severity"],
                "where": "year == 2024",
                "steps": [{"do": "with_level", "indication": "level"}],
            }
        },
        "indication": {
            "level": {
                "effective": "2025-07-01",
                "rate_changes": _DEMO_CHANGES,
                "fixed": 0.08,
                "variable": 0.15,
                "profit": 0.05,
            }
        },
        "rate_change": {
            "sign_off": {
                "current": "annual_premium",
                "proposed": "motor",
                "where": "year == 2024",
            }
        },
    }


def _places(policies: pd.DataFrame) -> pd.DataFrame:
    """Coordinates at which each district's postcodes lie together."""
    places = policies[["district", "postcode"]].drop_duplicates().sort_values("postcode")
    district = pd.factorize(places["district"], sort=True)[0]
    across, scatter = (
        int(np.ceil(np.sqrt(district.max() + 1))),
        np.random.default_rng(1).random((2, len(places))),
    )
    return pd.DataFrame(
        {
            "postcode": places["postcode"],
            "x": district % across + scatter[0],
            "y": district // across + scatter[1],
        }
    ).round(3)
