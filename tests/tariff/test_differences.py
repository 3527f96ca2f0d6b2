"""Two tariffs differ where their prices do, and nowhere else."""

import pytest

from glmcred import Tariff
from tests.tariff.books import BOOK, frequency, risk, same

MAKE, MODEL = BOOK.make[0], BOOK.model[0]
TERMS = "area * fuel + s(driver_age) + band(bm, [2, 5]) + (1 | make/model)"


def test_other_bases_and_other_forms_are_no_change():
    today = Tariff.from_tables(300, {"area": {"Town": 0.9, "City": 1.2}, "bm": 1.1})
    assert today.differences(today.rebased({"area": "City"})).empty
    parts = [today.scaled(share).as_peril(name) for name, share in (("a", 0.3), ("b", 0.7))]
    assert today.differences(sum(parts)).empty and sum(parts).differences(today).empty
    assert (
        sum(parts)
        .scaled(2)
        .differences(
            sum(p.perils[n].scaled(2).as_peril(n) for p, n in zip(parts, "ab", strict=True))
        )
        .empty
    )
    first, second = (frequency("area * fuel", base=base).tariff for base in ("volume", "first"))
    assert first.differences(second).change.abs().le(1e-7).all()
    cells = {("A", "x"): 1, ("A", "y"): 2, ("B", "x"): 3, ("B", "y"): 6}
    apart = Tariff.from_tables(1, {"a": {"A": 1, "B": 3}, "b": {"x": 1, "y": 2}})
    assert apart.differences(Tariff.from_tables(1, {"a:b": cells})).empty
    assert risk().differences(risk().moved_from(risk(), 0.3)).empty


@pytest.mark.parametrize(
    ("edit", "rows"),
    [
        ("area[Town]", [("area", "Town")]),
        ("area[City]", [("area", "City")]),
        ("area:fuel[Rural:Diesel]", [("area:fuel", "Rural:Diesel")]),
        ("bm[<2]", [("band(bm, [2, 5])", "<2")]),
        (f"make[{MAKE}]", [("make", MAKE)]),
        ("make[*]", [("make", "*")]),
        (f"model[{MAKE}:{MODEL}]", [("make:model", f"{MAKE}:{MODEL}")]),
        ("driver_age[<18]", [("driver_age", "17.5")]),
        ("driver_age[30.2-30.4]", [("driver_age", "30.2")]),
        ("driver_age[200+]", [("driver_age", "200")]),
    ],
)
def test_one_edit_is_one_row(edit, rows):
    old = frequency(TERMS).tariff
    new = old.edited({edit: 3})
    for other in (new, new.rebased({"fuel": "Diesel"})):
        changes = old.differences(other)
        assert list(zip(changes.term, changes.level, strict=True)) == rows
        same(changes.new, [3], 1e-9)


def test_a_change_that_only_a_sums_mix_shows_is_not_missed():
    def typed(rate, **tables):
        return Tariff.from_tables(rate, {k: {"x": 1, "y": v} for k, v in tables.items()})

    total, single = typed(1, a=3) + typed(1, b=3), typed(2, a=2, b=2)
    changes = single.differences(total)
    assert changes.level.tolist() == ["y:y"]
    same(changes.change, [6 / 8 - 1])


def test_limits_covers_and_a_zero_part_are_compared():
    old = frequency("area + bm", family="zip", zero="~ fuel").tariff
    assert set(old.differences(old.edited({"zero: fuel[Diesel]": 9})).level) == {"Diesel"}
    assert old.differences(old.with_limits({"bm": (0, 9)})).term.tolist() == ["limits"]
    covered = risk().as_peril("all", cover="fuel == 'Diesel'")
    assert risk().differences(covered).level.tolist() == ["fuel == 'Diesel'"]


def test_a_cell_of_a_two_way_table_is_one_row():
    cells = {(a, b): 1.0 + i for i, (a, b) in enumerate(zip("AABB", "xyxy", strict=True))}
    old = Tariff.from_tables(1, {"a:b": cells})
    for cell in map(":".join, cells):
        assert old.differences(old.edited({f"a:b[{cell}]": 9})).level.tolist() == [cell]


def test_edits_of_several_base_levels_and_offsets_in_parts():
    old = frequency("area + fuel + offset(0.1 * bm)").tariff
    assert old.differences(old.moved_from(old, 0.3)).empty
    new = old.edited({"area[Town]": 1.1, "fuel[Petrol]": 0.9})
    assert old.differences(new).level.tolist() == ["Town", "Petrol"]
