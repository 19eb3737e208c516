"""Spark MLlib's side of `benchmarks.spark`. It runs in the peers' environment."""

from __future__ import annotations

import json
import sys
import time
from typing import Any


def main(rows: str, n_features: int, jobs: list[dict[str, Any]], answer: str) -> None:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.regression import LinearRegression
    from pyspark.sql import SparkSession

    options = {"spark.driver.memory": "8g", "spark.ui.enabled": "false"}
    options |= {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    spark = SparkSession.builder.master("local[2]").config(map=options).getOrCreate()
    frame = spark.read.format("libsvm").option("numFeatures", n_features).load(rows)
    frame = frame.repartition(2).cache()
    frame.count()
    results = []
    for job in jobs:
        kind = LogisticRegression if job["logistic"] else LinearRegression
        model = kind(regParam=job["penalty"], elasticNetParam=1.0, standardization=False, tol=0.0)
        # Java compiles the loops in a first fit, which is not timed.
        model.setMaxIter(2).fit(frame)
        start = time.perf_counter()
        fitted = model.setMaxIter(job["iterations"]).fit(frame)
        seconds = time.perf_counter() - start
        results.append(
            {
                "seconds": seconds,
                "coef": fitted.coefficients.toArray().tolist(),
                "intercept": fitted.intercept,
                "history": list(fitted.summary.objectiveHistory),
            }
        )
    with open(answer, "w") as file:
        json.dump(results, file)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
