import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def panel():
    """An unbalanced panel in a random order, with skewed weights, heavy tails and an endogenous d."""
    rng = np.random.default_rng(31)
    sizes = rng.integers(2, 8, 60)
    unit = np.repeat(np.arange(60), sizes)
    year = np.concatenate([rng.permutation(7)[:size] for size in sizes])
    n = len(unit)
    effect = rng.normal(size=60)[unit] + rng.normal(size=7)[year]
    u = rng.standard_t(4, n)
    data = pd.DataFrame(
        {"unit": unit, "year": year + 1990, "state": unit // 3, "w": rng.lognormal(0, 0.7, n)}
    )
    data["x"] = effect + rng.normal(size=n)
    data["c"] = rng.exponential(size=n)
    data["z1"] = effect + rng.normal(size=n)
    data["z2"] = rng.normal(size=n)
    data["d"] = data.z1 + data.z2 + u / 2 + rng.normal(size=n)
    data["y"] = data.d + np.sin(data.x) + data.c + effect + u * (1 + data.c) / 2
    return data.sample(frac=1, random_state=0).reset_index(drop=True)
