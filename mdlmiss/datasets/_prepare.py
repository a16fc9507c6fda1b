"""Turn each study's original files into the table that its paper analysed."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd


def _bsi(path: Path) -> pd.DataFrame:
    raw = pd.read_sas(path, format="sas7bdat", encoding="latin-1").dropna(subset="bsi_gsi")
    raw = raw.assign(score=np.log2(raw["bsi_gsi"] + 1 / 53))
    baseline = raw[raw["rounded3_true_month"] == 0]
    one_year = raw[raw["rounded3_true_month"] == 12].set_index("pid")["score"]
    return pd.DataFrame(
        {
            "pid": baseline["pid"].astype("int64"),
            "gsi": baseline["pid"].map(one_year),
            "bgsi": baseline["score"],
            "winter": baseline["season"].str.startswith("winter").astype("int64"),
            "summer": baseline["season"].str.startswith("summer").astype("int64"),
            "age": (baseline["age_at_baseline"] + 1).round(1),
            "girl": (baseline["gender"] == "female").astype("int64"),
            "int": baseline["treatment"].astype("int64"),
        }
    )


def _gallstone(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, sep=r"\s+", na_values=".")
    chol = raw[["cholest2", "cholest3", "cholest4", "cholest5"]].to_numpy(float)
    has_left = np.logical_or.accumulate(np.isnan(chol), axis=1)
    return pd.DataFrame(
        {
            "id": np.repeat(raw["id"].to_numpy(), 4),
            "month": np.tile([6, 12, 20, 24], len(raw)),
            "chol": np.where(has_left, np.nan, chol).ravel(),
            "bsc": np.repeat(raw["cholest1"].to_numpy(), 4),
            "trt": np.repeat((raw["group"] == "highdose").to_numpy("int64"), 4),
        }
    )


def _kenya(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path)
    raw = raw.assign(braven=raw["id"].map(raw[raw["rn"] == 1].set_index("id")["ravens"]))
    kept = raw[raw["rn"] > 1].dropna(subset=["ravens", "braven", "ses1", "age_at_time0"])
    return pd.DataFrame(
        {
            "id": kept["id"],
            "visit": kept["rn"] - 1,
            "raven": kept["ravens"].astype("int64"),
            "time": kept.groupby("rn")["relyear"].transform("mean"),
            "age": kept["age_at_time0"],
            "ses": kept["ses1"].astype(float),
            "braven": kept["braven"].astype("int64"),
            "boy": (kept["sex"] == "boy").astype("int64"),
            "energy": (kept["treatment"] == "calorie").astype("int64"),
            "meat": (kept["treatment"] == "meat").astype("int64"),
            "milk": (kept["treatment"] == "milk").astype("int64"),
        }
    )


def _nhanes(*paths: Path) -> pd.DataFrame:
    first, *others = (pd.read_sas(path, format="xport", encoding="latin-1", index="SEQN") for path in paths)
    # pandas decodes a transport file's zero as 5e-79; rounding restores it.
    raw = first.join(others)[["RIAGENDR", "RIDAGEYR", "BMXBMI", "BPXSAR", "ALQ130"]].round(10)
    men = raw[(raw["RIAGENDR"] == 1) & (raw["RIDAGEYR"] >= 20) & raw["BMXBMI"].notna() & (raw["BPXSAR"] > 0)]
    return pd.DataFrame(
        {
            "id": men.index.astype("int64"),
            "sbp": men["BPXSAR"] - 125,
            "extra_drinks": men["ALQ130"].where(men["ALQ130"] < 77) - 1,  # 77 and up: refused or unknown
            "bmi": (men["BMXBMI"] - 25).round(2),
            "age": (men["RIDAGEYR"] - 50) / 10,
        }
    )


_RECIPES: Mapping[str, Callable[..., pd.DataFrame]] = {
    "bsi": _bsi,
    "gallstone": _gallstone,
    "kenya": _kenya,
    "nhanes": _nhanes,
}


def prepare(name: str, paths: list[Path]) -> pd.DataFrame:
    """Return the analysis table of a study, given its verified files."""
    return _RECIPES[name](*paths).reset_index(drop=True)
