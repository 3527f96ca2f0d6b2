"""The sections of a spec. The fields are their keys, so none may ever go or change meaning."""

from typing import Annotated, Any, Literal

from glmcred.spec.keys import File, Flag, Level, Section
from glmcred.tariff.export.formats import FORMATS

_PRICE = "a tariff.json, or the column of earned premium."

Exposure = Annotated[
    str | None, Flag("COLUMN", "What the response is a total over, such as years.")
]
Weights = Annotated[
    str | None, Flag("COLUMN", "What the response is an average over, such as claims.")
]
Base = Annotated[str | None, Flag("RULE", "Base levels: volume (default) or first.")]
Invalid = Annotated[
    str | None, Flag("RULE", "For an unusable row: error (default), or drop and report it.")
]
Unseen = Annotated[
    str | None, Flag("RULE", "For a new level of an ordinary factor: error (default) or base.")
]
By = Annotated[list[str] | None, Flag("COLUMN", "What makes a segment; or a band(...) term.")]
Where = Annotated[
    str | None, Flag("CONDITION", "Use only the rows where this holds, such as 'year == 2025'.")
]
Groups = Annotated[
    dict[str, int] | None,
    Flag("TERM=N", "Cut a multi-level factor into N rating groups", example="make:model=10"),
]
Balance = Annotated[bool | None, Flag("", "Move the base rate to meet the observed total.")]
LossRatio = Annotated[
    float | None, Flag("SHARE", "Move the base rate to meet this loss ratio, such as 0.65.")
]
Ladder = Annotated[
    dict[str, int | float | str | dict[str, Any]] | None,
    Flag("CHOICE=VALUE", "A choice of the chain ladder", example="tail=1.05"),
]


class DataSection(Section, frozen=True, kw_only=True):
    """A file, and the options of `glmcred.read`."""

    path: File
    encoding: Annotated[str | None, Flag("CODEC", "Such as utf-8, windows-1252, gb18030.")] = None
    delimiter: Annotated[str | None, Flag("CHAR", "Between cells: a character, or tab.")] = None
    decimal: Annotated[str | None, Flag("MARK", "The decimal mark: . or ,")] = None
    thousands: Annotated[
        str | None, Flag("MARK", "The thousands separator: , . ' space or none.")
    ] = None
    # As a flag it stays text, since a sheet may be named 2024.
    sheet: Annotated[str | int | None, Flag("NAME", "A workbook's sheet, by name or number.")] = (
        None
    )
    header: Annotated[int | None, Flag("LINE", "The header's line, counted from 1.")] = None
    day_first: Annotated[
        bool | None, Flag("", "Whether 03/04/2025 is 3 April or 4 March.", off="month_first")
    ] = None


class Prepare(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.prepare`."""

    key: Annotated[list[str], Flag("COLUMN", "What joins a claim to its policy.")]
    amount: Annotated[str, Flag("COLUMN", "The claim's cost.")]
    start: Annotated[str | None, Flag("COLUMN", "The first day of cover.")] = None
    end: Annotated[str | None, Flag("COLUMN", "The last day of cover.")] = None
    cancelled: Annotated[str | None, Flag("COLUMN", "The day of any cancellation.")] = None
    end_inclusive: Annotated[
        bool | None, Flag("", "Whether the end day is covered; it is.", off="end_exclusive")
    ] = None
    date: Annotated[str | None, Flag("COLUMN", "The day of the accident.")] = None
    year: Annotated[str | None, Flag("COLUMN", "Without cover dates: the policy row's year.")] = (
        None
    )
    exposure: Annotated[str | None, Flag("COLUMN", "Without cover dates: the exposure.")] = None
    period: Annotated[str | None, Flag("NAME", "Split cover by year, quarter or month.")] = None
    since: Annotated[str | None, Flag("DATE", "The first day to count.")] = None
    valuation: Annotated[str | None, Flag("DATE", "The last day to count.")] = None
    premium: Annotated[list[str] | None, Flag("COLUMN", "A premium to earn.")] = None
    annual_premium: Annotated[
        bool | None, Flag("", "The premiums are annual, and not for the row's own term.")
    ] = None
    additional_premium: Annotated[
        bool | None,
        Flag(
            "",
            "A change in mid-term holds an additional or return premium.",
            off="replacing_premium",
        ),
    ] = None
    claim: Annotated[str | None, Flag("COLUMN", "The claim's number, to add its payments.")] = None
    count: Annotated[str | None, Flag("COLUMN", "The number of claims on a summed row.")] = None
    booked: Annotated[str | None, Flag("COLUMN", "The day on which a payment was booked.")] = None
    reserve: Annotated[str | None, Flag("COLUMN", "The change to the case reserve.")] = None
    peril: Annotated[str | None, Flag("COLUMN", "The claim's peril.")] = None
    covers: Annotated[
        dict[str, str] | None,
        Flag("PERIL=COLUMN", "Where a peril is covered", "cover", "Windscreen=has_glass"),
    ] = None
    trend: Annotated[
        float | dict[str, float] | None, Flag("RATE", "Claims inflation a year, such as 0.04.")
    ] = None
    trend_to: Annotated[str | None, Flag("DATE", "The day that claims are trended to.")] = None
    development: Annotated[
        dict[str, float | dict[str, float]] | Literal["estimate"] | None,
        Flag(
            "YEAR=FACTOR", "The word estimate, or a year's development factor", example="2025=1.2"
        ),
    ] = None
    reported: Annotated[
        dict[str, float | dict[str, float]] | None,
        Flag("YEAR=SHARE", "The share of a year's claims that is reported", example="2025=0.8"),
    ] = None
    ladder: Ladder = None
    cap: Annotated[float | dict[str, float] | None, Flag("AMOUNT", "Cap each claim.")] = None
    excess: Annotated[str | None, Flag("RULE", "What is capped: spread (default) or exclude.")] = (
        None
    )
    recoveries: Annotated[
        str | None, Flag("RULE", "Claims below zero: spread (default) or exclude.")
    ] = None
    columns: Annotated[
        list[str] | None, Flag("COLUMN", "A rating column to keep; all by default.")
    ] = None
    into: Annotated[
        File | None, Flag("DIR", "Write the book there as Parquet, and never hold it whole.")
    ] = None


class ModelSection(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.fit`."""

    formula: Annotated[
        str, Flag("TEXT", "Such as 'claims ~ area + band(age, [25, 50]) + (1 | make/model)'")
    ]
    family: Annotated[
        str | None, Flag("NAME", "poisson, gamma, tweedie, zip, ...; gaussian by default.")
    ] = None
    exposure: Exposure = None
    weights: Weights = None
    offset: Annotated[
        str | None, Flag("COLUMN", "Added to the linear predictor; or a tariff's file to build on.")
    ] = None
    method: Annotated[
        str | None, Flag("NAME", "iterative, laplace, fixed, pooled, two_stage or lmm.")
    ] = None
    variance: Annotated[str | None, Flag("NAME", "robust (default), reml, ml or moments.")] = None
    power: Annotated[float | None, Flag("P", "Tweedie's power; estimated if left out.")] = None
    zero: Annotated[str | None, Flag("TEXT", "The zero part's formula, such as '~ bm'.")] = None
    base: Base = None
    hierarchy: Annotated[str | None, Flag("RULE", "Nested tiers: joint (default) or stepwise.")] = (
        None
    )
    invalid: Invalid = None
    accelerate: Annotated[
        bool | None, Flag("", "Speed the iteration up by Anderson's method.", off="no_accelerate")
    ] = None
    tol: Annotated[float | None, Flag("X", "The iteration's tolerance; 1e-6 by default.")] = None
    max_iter: Annotated[int | None, Flag("N", "The most iterations or steps; 200 by default.")] = (
        None
    )
    constraints: Annotated[
        list[str] | None,
        Flag("TEXT", "Such as 'area[B] <= 1.25' or 'increasing(bm)'.", "constraint"),
    ] = None
    priors: Annotated[
        dict[str, tuple[float, float]] | None,
        Flag("NAME=VALUE,SD", "A relativity and the SD of its log", "prior", "area[B]=1.1,0.05"),
    ] = None
    prior_tariff: Annotated[File | None, Flag("FILE", "An earlier tariff, for priors.")] = None
    prior_sd: Annotated[
        float | None, Flag("SD", "The SD of those priors; by default the tariff's own errors.")
    ] = None
    cap: Annotated[
        float | str | None, Flag("AMOUNT", "Cap claims at an amount, or a quantile such as 99.5%.")
    ] = None
    balance: Balance = None
    loss_ratio: LossRatio = None
    merge: Annotated[
        dict[str, dict[str, Level]] | None,
        Flag("FACTOR[LEVEL]=INTO", "Join levels", example="area[E]=D"),
    ] = None
    pool: Annotated[
        dict[str, float] | None,
        Flag("FACTOR=EXPOSURE", "Pool the levels with less exposure", example="area=500"),
    ] = None
    groups: Groups = None
    missing: Annotated[
        str | None, Flag("RULE", "A missing rating value is an error (default), or a level.")
    ] = None
    places: Annotated[
        File | None, Flag("FILE", "For geo(): its column, with lon and lat, or x and y.")
    ] = None
    control: Annotated[
        dict[str, Level] | None,
        Flag("COLUMN=VALUE", "Fit a column, then fix it at a value", example="year=2027"),
    ] = None
    repeats: Annotated[str | None, Flag("COLUMN", "How many policies each row stands for.")] = None
    cluster: Annotated[
        str | bool | None, Flag("COLUMN", "The client or policy, whose rows share a lasting risk.")
    ] = None
    """True is the key of [prepare], which is the default from format 3, and false is none."""


SEARCH_KEYS = ("force", "forbid", "interactions", "shapes")


class StudyModel(ModelSection, frozen=True, kw_only=True):
    """A model with its rows, which is fitted as it stands or found by `glmcred.search`."""

    where: Where = None
    rows: Literal["policies", "claims"] | None = None
    """Which table of a prepared book."""
    search: bool | None = None
    force: Annotated[list[str] | None, Flag("TERM", "A column or term that must be in.")] = None
    forbid: Annotated[
        list[str] | None, Flag("TERM", "A column, or a pair such as age:sex, to keep out.")
    ] = None
    interactions: Annotated[int | None, Flag("N", "The most interactions to add.")] = None
    shapes: Annotated[
        str | None, Flag("RULE", "Curves may have any shape (default), or only a smooth one.")
    ] = None
    stability: Annotated[
        str | None, Flag("COLUMN", "Refit each term by this column, such as year; or on halves.")
    ] = None
    held_out: Annotated[
        bool | None, Flag("", "Add cross-validated lift and Gini to the report.")
    ] = None
    suggest: Annotated[
        bool | None, Flag("", "Also rank the factors and interactions that the formula lacks.")
    ] = None


class OneWay(Section, frozen=True, kw_only=True):
    formula: Annotated[str, Flag("TEXT", "A sum of factors, such as 'claims ~ area + fuel'.")]
    exposure: Exposure = None
    weights: Weights = None
    base: Base = None
    invalid: Invalid = None
    where: Where = None


class MinimumBias(OneWay, frozen=True, kw_only=True):
    method: Annotated[
        str | None, Flag("NAME", "marginal_totals (default), least_squares, chi_squared or direct.")
    ] = None
    tol: Annotated[float | None, Flag("X", "The tolerance; 1e-10 by default.")] = None
    max_iter: Annotated[int | None, Flag("N", "The most iterations; 5,000 by default.")] = None


class RateAdequacy(Section, frozen=True, kw_only=True):
    premium: Annotated[str, Flag("COLUMN", "The earned premium.")]
    losses: Annotated[str, Flag("COLUMN", "The losses; or a tariff.json, for expected ones.")]
    by: By = None
    expenses: Annotated[str | None, Flag("COLUMN", "Adds expense and combined ratios.")] = None
    mix: Annotated[
        list[str] | None,
        Flag("COLUMN", "What makes a class of risk, for the mix index; or a tariff.json."),
    ] = None
    unseen: Unseen = None
    where: Where = None


class ImpactSection(Section, frozen=True, kw_only=True):
    current: Annotated[str, Flag("PRICE", f"Today's prices: {_PRICE}")]
    proposed: Annotated[str, Flag("PRICE", f"The new prices: {_PRICE}")]
    by: By = None
    exposure: Annotated[
        str | None, Flag("COLUMN", "Each row's exposure; by default the tariffs' own.")
    ] = None
    balance: Annotated[bool | None, Flag("", "Scale the new prices to today's total.")] = None
    unseen: Unseen = None
    where: Where = None


class RateChangeSection(Section, frozen=True, kw_only=True):
    current: str | None = None
    proposed: str
    purpose: Annotated[str | None, Flag("TEXT", "What the review is for.")] = None
    authors: Annotated[str | None, Flag("TEXT", "Who made it.")] = None
    limits: Annotated[str | None, Flag("TEXT", "What it must not be used for.")] = None
    rationale: dict[str, str] | None = None
    proxies: Annotated[
        list[str] | None, Flag("COLUMN", "Show the prices by a column that is no rating factor.")
    ] = None
    checks: bool | None = None
    by: By = None
    unseen: Unseen = None
    where: Where = None


class Monitor(Section, frozen=True, kw_only=True):
    tariff: str
    data: File | None = None
    """The later period, if it is not in the study's own data."""
    by: Annotated[list[str] | None, Flag("COLUMN", "A factor to look at; by default all.")] = None
    costs_at: Annotated[str | None, Flag("DATE", "The date of the period's costs.")] = None
    developed: Annotated[
        float | dict[str, float] | None, Flag("SHARE", "The share of the cost known so far.")
    ] = None
    reported: Annotated[
        float | dict[str, float] | None, Flag("SHARE", "The share of the claims reported so far.")
    ] = None
    premium: Annotated[str | None, Flag("COLUMN", "The earned premium, for the loss ratio.")] = None
    invalid: Invalid = None
    where: Where = None


class Explore(Section, frozen=True, kw_only=True):
    exposure: Annotated[str | None, Flag("COLUMN", "The exposure; found by its name.")] = None
    claims: Annotated[str | None, Flag("COLUMN", "The number of claims; likewise.")] = None
    amount: Annotated[str | None, Flag("COLUMN", "Their cost; likewise.")] = None
    where: Where = None


class Import(DataSection, frozen=True, kw_only=True):
    """A tariff that was typed as a table, exported and edited, or saved."""

    response: Annotated[
        str | None, Flag("COLUMN", "The claims that its rates estimate, to monitor or balance it.")
    ] = None
    exposure: Annotated[str | None, Flag("COLUMN", "What its rates are per unit of.")] = None


class Adjustments(Section, frozen=True, kw_only=True):
    """Steps on a finished tariff, in the order that they are taken."""

    groups: Groups = None
    move_from: Annotated[
        str | None, Flag("TARIFF", "Go only part of the way from this current tariff.")
    ] = None
    share: Annotated[float | None, Flag("SHARE", "How far to go; 0.5 by default.")] = None
    bases: Annotated[
        dict[str, Level] | None, Flag("FACTOR=LEVEL", "A new base level", "rebase", "area=Town")
    ] = None
    edits: Annotated[
        dict[str, float] | None,
        Flag("NAME=VALUE", "Set a relativity by hand", "edit", "area[City]=1.25"),
    ] = None
    average_over: Annotated[
        str | None, Flag("COLUMN", "Take out a column that the law forbids, by averaging over it.")
    ] = None
    balance: Balance = None
    loss_ratio: LossRatio = None
    invalid: Invalid = None
    """For the rows that are balanced to."""
    scale: Annotated[float | None, Flag("X", "A rate change, such as 1.05 for 5% more.")] = None
    safety: Annotated[float | None, Flag("SHARE", "A safety loading, such as 0.05.")] = None
    expense: Annotated[float | None, Flag("SHARE", "An expense loading, such as 0.2.")] = None
    decimals: Annotated[int | None, Flag("N", "Round the relativities to N decimals.")] = None
    base_decimals: Annotated[int | None, Flag("N", "Round the base rate too.")] = None
    fixed: Annotated[float | None, Flag("AMOUNT", "An expense per policy.")] = None
    commission: Annotated[float | None, Flag("SHARE", "Commission's share of the premium.")] = None
    tax: Annotated[float | None, Flag("SHARE", "Tax's share of the premium.")] = None
    minimum: Annotated[float | None, Flag("AMOUNT", "The least premium.")] = None
    maximum: Annotated[float | None, Flag("AMOUNT", "The greatest premium.")] = None
    rounding: Annotated[float | None, Flag("AMOUNT", "Round premiums to this: 0.01, or 5.")] = None
    current: Annotated[
        str | None, Flag("COLUMN", "Cap each renewal against this current annual premium.")
    ] = None
    down: Annotated[float | None, Flag("SHARE", "A renewal's largest fall, such as 0.15.")] = None
    up: Annotated[float | None, Flag("SHARE", "A renewal's largest rise.")] = None
    down_amount: Annotated[float | None, Flag("AMOUNT", "Its largest fall in money.")] = None
    up_amount: Annotated[float | None, Flag("AMOUNT", "Its largest rise in money.")] = None
    off_balance: Annotated[
        bool | None, Flag("", "Whether the cap keeps the total; it does.", off="no_off_balance")
    ] = None
    ceiling: Annotated[bool | None, Flag("", "No renewal pays more than new business.")] = None
    target: Annotated[
        float | None, Flag("AMOUNT", "The renewals' total; by default their uncapped one.")
    ] = None
    tabulate: Annotated[
        float | None, Flag("SHARE", "Turn it into look-up tables, to a tolerance such as 0.005.")
    ] = None
    unseen: Unseen = None
    """For the renewals."""
    where: Where = None
    """The rows that are balanced to, and those that are renewed."""


class Product(Adjustments, frozen=True, kw_only=True):
    """A frequency times a severity, one tariff alone, or a sum of perils; then its adjustments."""

    models: list[str] | None = None
    perils: list[str] | None = None
    peril_names: dict[str, str] | None = None
    """For any of those, the peril's name, where it is not the tariff's."""
    covers: Annotated[
        dict[str, str] | None,
        Flag("PERIL=CONDITION", "Which quotes a peril applies to", "cover", "glass=has_glass"),
    ] = None
    keep: Annotated[
        float | None,
        Flag("SHARE", "Also simplify to plain steps that keep this share of the gain."),
    ] = None
    levels: Annotated[int | None, Flag("N", "Also simplify to at most N relativities.")] = None
    refit: bool | None = None
    """Whether the model's other factors are fitted again around the edits."""
    renewals: File | None = None
    """The policies to renew, if they are not in the study's own data."""
    steps: list[dict[str, Any]] | None = None
    """Operations of `tariff.operations`, taken in order after those of the keys above."""


class Compare(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.compare`. One name in `models` is compared across `methods`."""

    models: list[str] | None = None
    methods: Annotated[
        list[str] | None,
        Flag("A,B", "Some of pooled,fixed,two_stage,iterative,laplace; by default all."),
    ] = None
    folds: Annotated[
        int | str | None, Flag("N", "The number of folds (5), or the column of their labels.")
    ] = None
    fold_by: Annotated[str | None, Flag("COLUMN", "Its rows stay in one fold: a client.")] = None
    time: Annotated[str | None, Flag("COLUMN", "Price each period from those before it.")] = None
    seed: Annotated[int | None, Flag("N", "Of the random folds; 0 by default.")] = None
    loss: Annotated[
        float | str | None, Flag("NAME", "The deviance to score by: a family, or a Tweedie power.")
    ] = None
    challengers: Annotated[
        list[str] | None,
        Flag("COLUMN", "Rates predicted elsewhere, to compare with.", "challenger"),
    ] = None
    features: Annotated[
        list[str] | None, Flag("A,B", "The columns to search for where a challenger differs.")
    ] = None
    workers: Annotated[int | None, Flag("N", "How many fits run at once.")] = None
    out: File | None = None


class Export(Section, frozen=True, kw_only=True):
    formats: list[Literal[*FORMATS]]  # type: ignore[valid-type]
    models: list[str] | None = None
    dialect: str | None = None
    table: str | None = None
    quote: str | None = None
    effective: str | None = None
