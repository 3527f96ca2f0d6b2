import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glmcred.errors import GlmcredError, LimitError, SpecError
from glmcred.spec import parse
from glmcred.spec.parse import load_spec, parse_spec
from glmcred.spec.records import NAMED, Spec

FORMAT_1 = (Path(__file__).parent / "format_1.toml").read_text()
PRODUCT_INVALID = (Path(__file__).parent / "product_invalid.toml").read_text()
PATH = Path("studies/motor.toml")
DATA = 'data = "policies.csv"\n'
MODEL = '[models.a]\nformula = "y ~ x"\n'
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def read(text):
    return parse_spec(text.encode(), PATH)


def test_paths_start_at_the_spec(tmp_path):
    spec = read(f"data = 'data\\p.csv'\nout = '../out'\n{MODEL}prior_tariff = '{tmp_path}/t.json'")
    assert Path(spec.data.path) == Path("studies/data/p.csv")
    assert Path(spec.out) == Path("studies/../out")
    assert Path(spec.models["a"].prior_tariff) == tmp_path / "t.json"
    assert read('data = "-"').data.path == "-"


def test_a_model_overrides_or_drops_a_default():
    defaults = '[defaults]\nfamily = "poisson"\nexposure = "years"\nbalance = true\n'
    spec = read(f'{DATA}{defaults}{MODEL}exposure = ""\nbalance = false')
    assert spec.models["a"].given() == {"formula": "y ~ x", "family": "poisson", "balance": False}


def test_traditional_methods_take_only_the_columns_from_the_defaults():
    defaults = '[defaults]\nmethod = "laplace"\nexposure = "years"\n'
    spec = read(f'{DATA}{defaults}[minimum_bias.a]\nformula = "y ~ x"')
    assert spec.minimum_bias["a"].given() == {"formula": "y ~ x", "exposure": "years"}


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_as_notepad_saves_it(codec, ending):
    text = f'{DATA}[models."频率"]\nformula = """\n次数 ~ région\n + x"""\n'
    spec = parse_spec(text.replace("\n", ending).encode(codec), PATH)
    assert spec.models["频率"].formula == "次数 ~ région + x"


def test_a_code_page_is_not_guessed():
    with pytest.raises(SpecError, match="line 2 is not UTF-8"):
        parse_spec(f"{DATA}# région".encode("cp1252"), PATH)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no data"),
        ("format = 4\nnew_key = 1", "spec format 4, which is newer"),
        ("format = true", "format is True"),
        (f"{DATA}{MODEL}exposur = 'e'", "'exposur' in [models.a]. Did you mean 'exposure'?"),
        (f"{DATA}[defaults]\nfamly = 'gamma'", "Did you mean 'family'?"),
        (f"{DATA}[model]\nformula = 'y ~ 1'", "Did you mean 'models'?"),
        (f"{DATA}[models]\nformula = 'y ~ 1'", "needs a name"),
        (f"{DATA}formula = 'y ~ 1'", "belongs in [models.NAME]"),
        (f"{MODEL}{DATA}", "as its first line"),
        (f"{DATA}{MODEL}out = 'x'", "before any [heading]"),
        (f"{DATA}{MODEL}zzz = 1", "The keys are: formula, family"),
        (f"{DATA}[models.a]\nfamily = 'gamma'", "[models.a] needs the key 'formula'"),
        (f"{DATA}{MODEL}power = '1.5'", "power in [models.a] is '1.5'; it must be a number."),
        (f"{DATA}{MODEL}balance = 1", "true or false"),
        (f"{DATA}{MODEL}priors = {{ x = 1.1 }}", "a pair of numbers"),
        (f"{DATA}{MODEL}[export]\nformats = ['pdf']", "'xlsx'"),
        (f"{DATA}{MODEL}[[compare]]", "single brackets"),
        (f"{DATA}{MODEL}family = poisson", "Text goes in quotes"),
        (f"{DATA}{MODEL}family = “poisson”", "straight quotes"),
        (f"{DATA}{MODEL}family\xa0= 'poisson'", "U+00A0"),
        ('data = "C:\\Users\\p.csv"', "'single quotes'"),
        ('data = "data\\new.csv"', "control character"),
        (f"{DATA}{MODEL}[models.A]\nformula = 'y ~ 1'", "share a folder"),
        (f"{DATA}{MODEL}[products.p]\nmodels = ['a', 'aa']", "Did you mean 'a'?"),
        (f"{DATA}{MODEL}[products.p]\nmodels = ['a', 'a']", "none twice"),
        (f"{DATA}{MODEL}[products.p]\nmodels = ['p']", "no model here"),
        (f"{DATA}{MODEL}[products.p]\nscale = 2", "'models', or else 'perils'"),
        (f"{DATA}{MODEL}[products.p]\nmodels = 'q'\n[products.q]\nmodels = 'p'", "no model here"),
        (f"{DATA}{MODEL}[products.p]\nperils = 'a'\ncovers = {{ b = 'x' }}", "not among its"),
        (f"{DATA}{MODEL}[products.p]\nmodels = 'a'\nrefit = true", "one model and its edits"),
        (f"{DATA}{MODEL}[products.p]\nmodels = 'old.json'\nkeep = 0.9", "from [models.NAME]"),
        (f"{DATA}{MODEL}rows = 'claims'", "a table of [prepare]"),
        (f"{DATA}claims = 'claims.csv'", "go together"),
        (f"{DATA}{MODEL}[monitor.m]\ntariff = 'b'", "no model here"),
        (f"{DATA}{MODEL}[compare]\nmodels = []", "at least one"),
        (f"{DATA}[one_way.o]\nformula = 'y ~ x'\n[compare]\nmodels = 'o'", "traditional"),
        ("x = " + "[" * 5_000, "nested too deeply"),
        ("a." * 50_000 + "a = 1", "over 100 parts"),
        ("format = " + "9" * 5_000, "not valid TOML"),
        ("format = 0x" + "f" * 5_000, "too large"),
        (f"{DATA}{MODEL}tol = 0x{'f' * 5_000}", "too large"),
    ],
    ids=lambda text: ascii(text[-30:]),
)
def test_a_fault_is_named(text, message):
    with pytest.raises(SpecError) as caught:
        read(text)
    assert str(caught.value).startswith(f"{PATH}: ")
    assert message in str(caught.value)


@pytest.mark.parametrize("name", ["..", "../x", "/tmp/x", "a\\b", "C:", "a.b", "", "NUL", "a\n"])
def test_a_name_stays_inside_the_output_folder(name):
    with pytest.raises(SpecError, match="cannot be a folder's name"):
        read(f'{DATA}[models.{json.dumps(name)}]\nformula = "y ~ x"')


def test_a_missing_or_huge_file(tmp_path, monkeypatch):
    (tmp_path / "motor.toml").write_text(FORMAT_1)
    with pytest.raises(SpecError, match=r"Did you mean 'motor\.toml'"):
        load_spec(tmp_path / "motr.toml")
    monkeypatch.setattr(parse, "MOST_BYTES", 100)
    with pytest.raises(LimitError):
        load_spec(tmp_path / "motor.toml")


def test_a_product_takes_the_default_rule_for_invalid_rows():
    products = read(PRODUCT_INVALID).products
    assert (products["lenient"].invalid, products["strict"].invalid) == ("drop", "error")


def test_the_fixtures_use_every_key():
    """A key added after a release needs a fixture of its own, beside these."""
    texts = [path.read_text() for path in Path(__file__).parent.glob("*.toml")]
    assert all(isinstance(read(text), Spec) for text in texts)
    tops = [tomllib.loads(text) for text in texts]
    assert {key for top in tops for key in top} == set(parse._TOP_KEYS)
    for key, kind in parse._SECTIONS.items():
        tables = [top[key] for top in tops if isinstance(top.get(key), dict)]
        if key in NAMED:
            tables = [table for named in tables for table in named.values()]
        tables += [top.get("defaults", {}) for top in tops if key == "models"]
        used = {name for table in tables for name in table}
        # Any rows can be chosen by where, and both extracts take the reader's options.
        shared = {"where"} | (set(kind.__struct_fields__) if key == "claims" else set())
        assert used - shared == set(kind.__struct_fields__) - shared, key


def spec_or_our_error(content):
    try:
        spec = parse_spec(content, PATH)
    except GlmcredError as error:
        assert str(error).startswith(str(PATH))
    else:
        assert isinstance(spec, Spec)
        assert str(PATH) in spec.inputs


@SEEDED
@given(st.binary() | st.text().map(str.encode))
def test_any_bytes(content):
    spec_or_our_error(content)


VALUES = st.recursive(
    st.sampled_from(["true", "nan", "-inf", "1979-05-27", "07:32:00", '""', '"~x/a.json"', "'-'"])
    | st.integers().map(str)
    | st.text(max_size=8).map(lambda text: json.dumps(text, ensure_ascii=False)),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{ a = {item} }}")
    ),
    max_leaves=4,
)
LINES = FORMAT_1.splitlines()


@SEEDED
@given(st.sampled_from([at for at, line in enumerate(LINES) if " = " in line]), VALUES)
def test_any_value_under_any_key(at, value):
    changed = f"{LINES[at].split(' = ')[0]} = {value}"
    spec_or_our_error("\n".join([*LINES[:at], changed, *LINES[at + 1 :]]).encode())


@SEEDED
@given(st.sampled_from(parse._TOP_KEYS), VALUES)
def test_any_value_for_a_section(key, value):
    spec_or_our_error(f"{key} = {value}\n{DATA * (key != 'data')}".encode())


@SEEDED
@given(st.integers(0, len(FORMAT_1)), st.integers(0, 300), st.text(max_size=5))
def test_any_cut_or_insertion(at, length, text):
    spec_or_our_error((FORMAT_1[:at] + text + FORMAT_1[at + length :]).encode())
