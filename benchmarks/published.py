"""Score glmcred.search on the test rows of freMTPL2freq that published models use.

python benchmarks/published.py

The rows are those of Wüthrich and Merz (2023). One rate for all must score their 25.445, which
shows that the rows and the cleaning are the same.
"""

import numpy as np
import pandas as pd
from price_quality import RESPONSES, deviances, flat, load, searched
from workloads import DATA


def main():
    rows, response = load("fr_mtpl", "frequency")[0], RESPONSES["frequency"]
    test = pd.read_csv(DATA / "fr_mtpl_textbook_test.csv.gz").policy
    rows["fold"] = np.where(rows.policy.isin(test), 0, -1)
    models = {"one rate for all": flat(response, rows)}
    models["search"] = searched("fr_mtpl", response, rows, None)
    for name, rates in models.items():
        print(f"{name}: {100 * deviances(response, rows, rates).mean():.3f}")


if __name__ == "__main__":
    main()
