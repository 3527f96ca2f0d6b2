import contextlib
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glmcred
from glmcred.errors import GlmcredError, GlmcredWarning, LimitError, TariffError
from glmcred.tariff import storage

FORMULA = "claims ~ area + band(power, 3) + bs(driver_age, df=4) + (1 | make/model)"


@pytest.fixture(scope="module")
def saved(book, tmp_path_factory):
    fit = glmcred.fit(FORMULA, book, family="poisson", exposure="exposure")
    path = tmp_path_factory.mktemp("tariff") / "tariff.json"
    fit.tariff.save(path)
    return fit, path


def rewritten(content, path):
    body = {k: v for k, v in content.items() if k not in ("format", "format_version", "checksum")}
    path.write_text(json.dumps(content | {"checksum": storage.checksum(body)}))
    return path


def test_a_new_process_prices_identically_without_a_solver(saved, book, tmp_path):
    fit, path = saved
    book.iloc[:50].to_csv(tmp_path / "quotes.csv", index=False)
    script = (
        "import sys, json, glmcred; tariff = glmcred.load(sys.argv[1]);"
        "rows = glmcred.read(sys.argv[2]);"
        "print(json.dumps([tariff.predict(rows).tolist(), tariff.predict(rows.take([7])).item(),"
        "[name for name in sys.modules if 'glmcred.solvers' in name or name == 'formulaic']]))"
    )
    command = [sys.executable, "-c", script, path, tmp_path / "quotes.csv"]
    batch, one, loaded = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert batch == fit.predict(book.iloc[:50]).tolist()
    assert one == batch[7]
    assert loaded == []


def test_the_file_records_its_origin_and_no_rows(saved, book, tmp_path):
    content = json.loads(saved[1].read_text())
    assert (content["formula"], content["library_version"]) == (FORMULA, glmcred.__version__)
    assert content["options"]["method"] == "iterative"
    assert saved[1].stat().st_size < 20_000
    changed = book.assign(claims=book.claims.mask(book.index == 0, 9))
    for data, same in ((book.copy(), True), (changed, False)):
        glmcred.fit(FORMULA, data, family="poisson", exposure="exposure").tariff.save(
            tmp_path / "t.json"
        )
        other = json.loads((tmp_path / "t.json").read_text())
        assert (other["sources"][0]["fingerprint"] == content["sources"][0]["fingerprint"]) == same


def test_damage_and_newer_formats_are_refused_by_name(saved, tmp_path):
    text, path = saved[1].read_text(), tmp_path / "broken.json"
    content = json.loads(text)
    edited = content | {"mean": content["mean"] | {"intercept": 0.1}}
    for written, message in [
        (text[: len(text) // 2], "damaged"),
        ("[]", "not a glmcred tariff"),
        ("[" * 100_000, "damaged"),
        (json.dumps(edited), "checksum"),
        (json.dumps(content | {"format_version": 4}), "format 4, which is newer"),
    ]:
        path.write_text(written)
        with pytest.raises(TariffError, match=f"broken.json.*{message}"):
            glmcred.load(path)


def test_reformatting_the_json_is_no_damage(saved, book, tmp_path):
    path = tmp_path / "tidy.json"
    path.write_text(
        json.dumps(json.loads(saved[1].read_text()), indent=4, sort_keys=True), "utf-8-sig"
    )
    np.testing.assert_array_equal(glmcred.load(path).predict(book), saved[0].predict(book))


def test_an_expression_in_a_file_is_checked_on_loading(saved, tmp_path):
    content = json.loads(saved[1].read_text())
    content["numbers"][0]["expression"] = f"open({str(tmp_path / 'mark')!r}, 'w')"
    with pytest.raises(TariffError, match="not allowed"):
        glmcred.load(rewritten(content, tmp_path / "t.json"))
    assert not (tmp_path / "mark").exists()


def test_an_oversized_file_is_refused(saved, monkeypatch):
    monkeypatch.setattr(storage, "TARIFF_BYTES", 100)
    with pytest.raises(LimitError, match="limit for a tariff"):
        glmcred.load(saved[1])


def test_an_interrupted_save_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    path = tmp_path / "tariff.json"
    path.write_text("earlier")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        saved[0].tariff.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("tariff.json", "earlier")
    ]


_VALUES = [
    None,
    True,
    0,
    -1,
    2,
    1e308,
    10**400,
    float("nan"),
    "",
    "make",
    "x(",
    [],
    [[]],
    {},
    [0.5],
]


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_any_change_to_a_file_gives_a_tariff_or_one_of_our_errors(saved, book, data):
    content = json.loads(saved[1].read_text())
    owner, key = (
        content,
        data.draw(st.sampled_from(["mean"] * 9 + ["numbers", "factors"] * 3 + [*content])),
    )
    while isinstance(owner[key], dict | list) and owner[key] and data.draw(st.integers(0, 6)):
        owner = owner[key]
        key = data.draw(
            st.sampled_from(list(owner if isinstance(owner, dict) else range(len(owner))))
        )
    owner[key] = data.draw(st.sampled_from(_VALUES))
    with warnings.catch_warnings(), contextlib.suppress(GlmcredError):
        warnings.simplefilter("ignore", GlmcredWarning)
        tariff = glmcred.load(rewritten(content, saved[1].with_name("changed.json")))
        assert all(len(table) for table in tariff.tables.values())
        assert np.isfinite(tariff.predict(book.iloc[:20])).all()
