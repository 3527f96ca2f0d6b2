"""Every export goes through one registry."""

import zipfile

import pytest

from glmcred import Tariff
from glmcred.errors import ModelError, TariffError
from glmcred.tariff.core import model_of
from glmcred.tariff.export.formats import FORMATS, write_export
from tests.tariff.export import cases


def test_each_format_writes_its_own_kind_of_file(tmp_path):
    tariff = Tariff.from_tables(100, {"area": {"City": 1.3}})
    for form in FORMATS:
        write_export(model_of(tariff), form, tmp_path / form)
        assert (tmp_path / form).is_dir() == FORMATS[form].folder
    assert zipfile.is_zipfile(tmp_path / "xlsx")
    assert (tmp_path / "csv").read_text().startswith("kind,part,term")
    assert (tmp_path / "sql").read_bytes().decode() == tariff.to_sql()


def test_an_unknown_format_or_option_writes_nothing(tmp_path):
    model = model_of(cases.tariff("flat"))
    with pytest.raises(ModelError, match="must be one of xlsx, csv, sql"):
        write_export(model, "docx", tmp_path / "t")
    with pytest.raises(TariffError, match="as csv takes no dialect"):
        write_export(model, "csv", tmp_path / "t", dialect="sqlite")
    assert not list(tmp_path.iterdir())
