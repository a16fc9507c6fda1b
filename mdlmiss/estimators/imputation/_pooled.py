"""The table that accompanies pooled estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mdlmiss.numerics._pooling import Pooled


def pooling_table(pooled: Pooled, names: Sequence[str]) -> pd.DataFrame:
    errors = pooled.monte_carlo_errors
    columns = {
        "fraction of missing information": pooled.missing_information(),
        "Monte Carlo error": np.where(errors**2 < 1e-20 * np.diag(pooled.cov), 0.0, errors),
    }
    return pd.DataFrame(columns, index=list(names))
