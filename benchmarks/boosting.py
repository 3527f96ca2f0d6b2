"""LightGBM, tuned as a practitioner would at the least.

There are five fits, with 4, 8, 16, 32 and 64 leaves, each stopped after 100 rounds without gain on
a fifth of the training rows. The learning rate is 0.03, a leaf has at least 200 rows (fewer in a
small book), and each tree sees 80% of the columns.
"""

import numpy as np


def tuned(train, columns, response, volume, family="poisson", power=None):
    """A function that fits the best of the five to any rows, and returns a predictor of rates."""
    import lightgbm as lgb

    settings = {"objective": family, "learning_rate": 0.03, "feature_fraction": 0.8}
    settings |= {"min_data_in_leaf": min(200, len(train) // 25)}
    settings |= {"num_threads": 1, "verbose": -1, "seed": 0}
    settings |= {"tweedie_variance_power": power} if family == "tweedie" else {}

    def dataset(rows, reference=None):
        rate = rows[response] / rows[volume]
        return lgb.Dataset(rows[columns], rate, weight=rows[volume], reference=reference)

    watched = np.random.default_rng(0).random(len(train)) < 0.2
    inner, found = dataset(train[~watched]), []
    valid = dataset(train[watched], inner)
    for leaves in (4, 8, 16, 32, 64):
        stop = lgb.early_stopping(100, verbose=False)
        model = lgb.train(settings | {"num_leaves": leaves}, inner, 5000, [valid], callbacks=[stop])
        found.append((model.best_score["valid_0"][family], leaves, model.best_iteration))
    _, leaves, rounds = min(found)

    def refit(rows):
        model = lgb.train(settings | {"num_leaves": leaves}, dataset(rows), rounds)
        return lambda quotes: model.predict(quotes[columns])

    return refit
