"""The order of calculation in words, for a programmer who has only the folder."""

from __future__ import annotations

from collections.abc import Iterator

from glmcred.tariff.export.handover.checking import MOST_LEVELS
from glmcred.tariff.export.handover.form import Form, PriceComponent, number_text
from glmcred.tariff.model import ROUNDING_SLACK, PremiumRules, RenewalCap

_FILES = f"""\
THE FILES
Each is CSV in UTF-8, or a sheet of the same name in the workbook.
- about: the effective date, and what the price is.
- inputs: each column of a quote, and its type. An input with a rule is worked out beforehand.
- components: the whole tariff and any perils in it, each with its base rate and premium rules.
- tables: each rating table, its component, its role and its default.
- keys: the columns that each table is looked up by.
- t01_... and so on: the rating tables.
- test_quotes: quotes with the rate that they must get. An empty rate is no price. They reach \
both sides of each edge, each level (an even spread where a column has over {MOST_LEVELS}), new \
levels, missing values and the premium rules.
- checksums.txt: each file's SHA-256, which `sha256sum -c checksums.txt` verifies. In the workbook \
the sheet checksum has one for all the cells.
In the CSV files, a text that a spreadsheet would run as a formula has an apostrophe put before \
it, and so has one that starts with an apostrophe. Drop one leading apostrophe from any cell.

HOW TO READ A QUOTE
A text loses the spaces at its ends and is put in Unicode's composed form (NFC). It must then \
match exactly: case and leading zeros count. A number is compared as a number, and an infinite one \
has no price. A boolean is True or False. An empty cell is a missing value.

HOW TO LOOK UP A TABLE
1. If a key's value is missing, keys.if_missing says what to do: the quote has "no price", or you \
look for the text (missing) in that key's column, which for a band is its _from column.
2. A key matched by "value" has one column. If the quote's value is in no row of that column, \
look for the text (other) in its place.
3. A key matched by "band" has four columns. The value must be above _from and below _to. It may \
equal _from if _from_included is yes, and _to if _to_included is yes. An empty end is no end.
4. The result is the relativity of the one row that matches all the keys. If no row does, it is \
the table's default. Where either says "no price", the quote has no price.

THE ORDER OF CALCULATION
Work in double precision, and round only where a step says so. If a table that a step looks up \
gives no price, the whole quote has none."""


def instructions(form: Form, effective: str) -> list[str]:
    """The lines of the hand-over's README."""
    model = form.model
    steps = [step for component in form.root.walk() for step in _steps(component)]
    if cap := model.renewal:
        steps += _renewal(model.premium or PremiumRules(), cap)
    unit = "the annual premium" if model.premium or cap else "the price per unit of exposure"
    steps.append(f"The result is the rate, which is {unit}.")
    heading = f"RATING TABLES, written by glmcred. Effective date: {effective}."
    return [heading, "", *_FILES.split("\n"), *(f"{n}. {s}" for n, s in enumerate(steps, 1))]


def _steps(component: PriceComponent) -> Iterator[str]:
    factors = [number_text(component.base), *(table.name for table in component.tables)]
    factors += [f"({' + '.join(part.name for part in component.parts)})"] * bool(component.parts)
    step = f"{component.name} = {' × '.join(factors)}."
    if component.cover:
        step = (
            f"Look up {component.cover.name}. If it is 0, the quote does not have this cover: "
            f"{component.name} is 0, and neither its tables nor its parts count. Otherwise {step}"
        )
    if not (rules := component.member.model.premium):
        yield step
    elif component.member.path:
        yield f"{step} If it is covered, go on with it: {' '.join(_rules(rules))}"
    else:
        yield from (step, *_rules(rules))


def _rules(rules: PremiumRules) -> Iterator[str]:
    if rules.fixed:
        yield f"Add the fixed expense of {number_text(rules.fixed)}."
    if rules.commission or rules.tax:
        shares = f"{number_text(rules.commission)} - {number_text(rules.tax)}"
        yield f"Divide by (1 - {shares}), for commission and tax."
    yield from _finish(rules)


def _finish(rules: PremiumRules) -> Iterator[str]:
    if rules.minimum is not None:
        yield f"If that is below the minimum of {number_text(rules.minimum)}, take the minimum."
    if rules.maximum is not None:
        yield f"If that is above the maximum of {number_text(rules.maximum)}, take the maximum."
    if rules.rounding:
        yield f"Round that amount x to {_rounding('floor', f'+ 0.5 + {ROUNDING_SLACK:f}', rules)}."


def _rounding(function: str, shift: str, rules: PremiumRules) -> str:
    unit = number_text(rules.rounding or 0)
    return f"{function}(x / {unit} {shift}) × {unit}"


def _renewal(rules: PremiumRules, cap: RenewalCap) -> Iterator[str]:
    now = cap.current
    yield (
        f"That is the premium as new business. If {now} is missing or 0, it is the result. If "
        f"{now} is negative, there is no price. Otherwise the quote is a renewal, and goes on."
    )
    yield " ".join(
        [
            "Take the premium as new business, as it was before any rounding, and multiply it by "
            f"the off-balance of {number_text(cap.off_balance)}.",
            *_finish(rules),
        ]
    )
    sides = [
        ("lower", "larger", "-", cap.down, cap.down_amount, "ceiling", "below"),
        ("upper", "smaller", "+", cap.up, cap.up_amount, "floor", "above"),
    ]
    for side, which, sign, share, amount, function, beyond in sides:
        limits = [] if share is None else [f"{now} × (1 {sign} {number_text(share)})"]
        limits += [] if amount is None else [f"{now} {sign} {number_text(amount)}"]
        if not limits:
            continue
        step = (
            f"The {side} limit x is {f'the {which} of ' * (len(limits) > 1)}{' and '.join(limits)}"
        )
        if rules.rounding:
            step += f", rounded to {_rounding(function, f'{sign} {ROUNDING_SLACK:f}', rules)}"
            step += f", and at least {number_text(rules.rounding)}" * (
                cap.never_free and sign == "+"
            )
        yield f"{step}. If the premium is {beyond} that limit, take the limit."
    if cap.ceiling:
        yield "If the premium is above the premium as new business, take the latter."
