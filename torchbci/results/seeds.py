"""How much the seed moves a score."""

import pandas as pd

from torchbci.results.merged import Results


def seed_table(results: Results) -> pd.DataFrame:
    """Each pipeline's accuracy over its seeds; no rows unless the study had several."""
    if "seed" not in results.folds:
        return pd.DataFrame()
    means = results.by_seed()
    columns = {
        "mean": means.mean(),
        "SD": means.std(),
        "lowest": means.min(),
        "highest": means.max(),
    }
    return pd.DataFrame({"seeds": means.count(), **columns})
