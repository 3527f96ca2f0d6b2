import pytest

from tests.tariff.export import scorers

DATABASES = [
    f"{name}{own}" for name in ("sqlite", "duckdb", "postgres") for own in ("", " standard")
]


@pytest.fixture(scope="session")
def postgres():
    with scorers.postgres_server() as db:
        yield db


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with scorers.spark_session(folder) as session:
        yield scorers.Spark(session, folder)


def _scorer(request):
    name, *dialect = request.param.split()
    if name == "spark":
        return request.getfixturevalue("spark")
    if name == "postgres":
        return scorers.Postgres(request.getfixturevalue("postgres"), *dialect)
    kinds = {"sqlite": scorers.SQLite, "duckdb": scorers.DuckDB, "polars": scorers.Polars}
    return kinds[name](*dialect)


@pytest.fixture(scope="module", params=DATABASES)
def database(request):
    """Each database, in its own dialect and in the standard one."""
    return _scorer(request)


@pytest.fixture(scope="module", params=[*DATABASES, "polars", "spark"])
def scorer(request):
    """Each database and engine."""
    return _scorer(request)
