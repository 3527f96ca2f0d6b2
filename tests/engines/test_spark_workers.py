"""Preparing, fitting and monitoring on a Spark cluster of two worker processes, on loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import assessment
from glmcred.assessment import large_books
from glmcred.engines import rows
from glmcred.errors import DataError
from glmcred.fitting.result import fitted_of
from glmcred.io import batches
from tests.engines.books import FREQUENCY, book
from tests.extracts.books import PERILS, check_same_book, extracts, heard, on_disk


def test_on_two_workers(tmp_path):
    """In a process of its own, since a JVM that has run a local session cannot host a cluster."""
    pytest.importorskip("pyspark", reason="Spark is optional: install glmcred[spark]")
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java 17 or later")
    if sys.platform == "win32":
        pytest.skip("Spark's standalone workers need Hadoop's native tools on Windows")
    script = "import sys, tests.engines.test_spark_workers as t; t.on_cluster(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", script, str(tmp_path)],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-4_000:]


def on_cluster(folder):
    from pyspark import find_spark_home, sql

    folder, home = Path(folder), folder + "/spark"
    # The workers make their own folders under Spark's home, so they get a home of links.
    os.mkdir(home)
    for name in ("bin", "jars", "python"):
        os.symlink(Path(find_spark_home._find_spark_home(), name), Path(home, name))
    Path(home, "RELEASE").touch()
    os.environ |= {"SPARK_HOME": home, "PYSPARK_PYTHON": sys.executable}
    os.environ |= {"SPARK_SCALA_VERSION": "2.13", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    quick_start = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    settings = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": quick_start,
        "spark.executor.extraJavaOptions": quick_start,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
    }
    rows.CELLS, batches.BATCH_ROWS, large_books.READ_WHOLE = 3, 900, 100
    with sql.SparkSession.builder.config(map=settings).getOrCreate() as session:
        check_prepare(session, folder)
        check_fit(session, folder)


def check_prepare(session, folder):
    policies, claims, options = extracts()
    paths = on_disk(folder, policies, claims, coerce_timestamps="us")
    frames = [session.read.parquet(str(path)) for path in paths]
    whole, said = heard(lambda: glmcred.prepare(*frames, **options | PERILS))
    stored, told = heard(lambda: glmcred.prepare(*frames, **options | PERILS, into=folder / "book"))
    assert told == said
    check_same_book(stored, whole)
    with pytest.raises(DataError, match="must hold a whole number of claims"):
        glmcred.prepare(*frames, **options, count="amount", into=folder / "other")
    assert not (folder / "other").exists()


def check_fit(session, folder):
    data = book().drop(columns="client")
    (folder / "rows").mkdir()
    for half in range(2):
        data[1_500 * half :][:1_500].to_parquet(folder / f"rows/{half}.parquet", index=False)
    frame = session.read.parquet(str(folder / "rows"))
    formula = "claims ~ fuel + s(driver_age) + (1 | make/model)"
    whole, passes = (glmcred.fit(formula, each, **FREQUENCY) for each in (data, frame))
    np.testing.assert_allclose(passes.predict(data), whole.predict(data), rtol=1e-6)
    pd.testing.assert_series_equal(passes.bse, whole.bse, rtol=1e-6)

    def executor(_):
        import time

        from pyspark import TaskContext

        time.sleep(0.2)  # so that one worker cannot take every task
        return {(os.getppid(), TaskContext.get().partitionId())}

    source = fitted_of(passes).portfolio.observations.rate.source
    parents = {parent for parent, _ in source.folded(executor, set.union)}
    assert len(parents - {os.getpid()}) == 2
    tables = [assessment.actual_vs_expected(whole, each, "area") for each in (frame, data)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)
