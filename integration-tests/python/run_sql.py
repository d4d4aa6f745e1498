"""Runs SQL in DuckDB or Spark.

Usage: run_sql.py duckdb | run_sql.py spark MASTER_PORT

Standard input is JSON: `setup`, a script, and `queries`. For each query it prints one line of JSON,
with the `rows` and the `seconds` that it took.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

Run = Callable[[str], list[dict[str, Any]]]


@contextmanager
def duckdb_engine() -> Iterator[Run]:
    import duckdb

    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    yield lambda sql: connection.execute(sql).to_arrow_table().to_pylist()


@contextmanager
def spark_engine(port: int) -> Iterator[Run]:
    """A standalone master and two workers, on the ports from `port` on."""
    import pyspark
    from pyspark.sql import SparkSession

    home, master = Path(pyspark.__file__).parent, f"spark://127.0.0.1:{port}"
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        os.chdir(folder)
        os.environ.update(
            SPARK_HOME=str(home),
            SPARK_LOCAL_IP="127.0.0.1",
            SPARK_SCALA_VERSION="2.13",
            SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false",
            JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1",
            TZ="UTC",
        )
        time.tzset()

        def start(role: str, ui_port: int, *args: str) -> None:
            command = [
                home / "bin/spark-class",
                f"org.apache.spark.deploy.{role}",
                "--host",
                "127.0.0.1",
            ]
            daemon = subprocess.Popen(
                [*command, "--webui-port", str(ui_port), *args], stdout=sys.stderr
            )
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)

        start("master.Master", port + 1, "--port", str(port))
        for worker in (2, 3):
            start(
                "worker.Worker",
                port + worker,
                "-c",
                "1",
                "-m",
                "1g",
                "-d",
                f"{folder}/{worker}",
                master,
            )
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.cores.max": "2",
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.scheduler.maxRegisteredResourcesWaitingTime": "120s",
        }
        spark = SparkSession.builder.master(master).config(map=settings).getOrCreate()
        stack.callback(spark.stop)
        # The driver is counted too.
        assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3
        yield lambda sql: [row.asDict() for row in spark.sql(sql).collect()]


def spelled(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    return str(value)


def main() -> None:
    job = json.load(sys.stdin)
    with duckdb_engine() if sys.argv[1] == "duckdb" else spark_engine(int(sys.argv[2])) as run:
        for statement in filter(str.strip, job["setup"].split(";")):
            run(statement)
        for query in job["queries"]:
            started = time.perf_counter()
            rows = run(query.rstrip().removesuffix(";"))
            print(
                json.dumps(
                    {"rows": rows, "seconds": time.perf_counter() - started}, default=spelled
                )
            )


main()
