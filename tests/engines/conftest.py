import duckdb
import pyarrow as pa
import pytest
from pyarrow import parquet


@pytest.fixture
def hand_to(tmp_path):
    """Gives a pandas frame or an Arrow table to the engine named."""

    def convert(engine, data):
        if not isinstance(data, pa.Table):
            data = pa.Table.from_pandas(data, preserve_index=False)
        if engine == "duckdb":
            return duckdb.connect().from_arrow(data)
        if engine == "polars":
            return pytest.importorskip("polars").from_arrow(data).lazy()
        folder, half = tmp_path / "book", len(data) // 2
        folder.mkdir(exist_ok=True)
        parquet.write_table(data[:half], folder / "a.parquet")
        parquet.write_table(data[half:], folder / "b.parquet")
        return folder

    return convert


@pytest.fixture(params=["duckdb", "polars", "parquet"])
def lazy(request, hand_to):
    return lambda data: hand_to(request.param, data)
