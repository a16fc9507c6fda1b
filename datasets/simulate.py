"""Draw the simulated stand-ins: ``python datasets/simulate.py [FOLDER]``.

No study file is read. Each function says which of its numbers a paper prints, which follow from printed
standard errors, and which are assumed because the paper is silent.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

BUNDLE = Path(__file__).resolve().parents[1] / "mdlmiss" / "datasets" / "data"


def indicator(rng: Generator, n: int, ones: int) -> np.ndarray:
    """Return n shuffled zeros and ones, with the stated number of ones."""
    return rng.permutation(np.arange(n) < ones).astype(int)


def unobserved(rng: Generator, log_odds_observed: np.ndarray, count: int) -> np.ndarray:
    """Mark exactly `count` rows as missing, by a logistic model whose intercept moves to give that count."""
    latent = log_odds_observed + rng.logistic(size=len(log_odds_observed))
    return latent.argsort().argsort() < count


def bsi(rng: Generator) -> pd.DataFrame:
    """Han (2013), section 2.5.

    Printed: the counts, the mean and spread of age, the regression (Table 2.5, CEL-AIPW) and the slopes of
    the missingness model (Table 2.4). Implied: a residual standard deviation near 2.1. Assumed: equally
    likely seasons, the baseline score's distribution, and how strongly the surrogates predict the outcome.
    """
    n = 420
    age = rng.normal(16, 2, n).round(1)
    girl, arm = indicator(rng, n, 221), indicator(rng, n, 211)
    season = rng.integers(3, size=n)
    winter, summer = (season == 0).astype(int), (season == 1).astype(int)
    distress = rng.normal(0, 1.7, n)
    bgsi = -4.5 + 0.15 * age + 0.6 * girl + distress
    error = 0.6 * distress + 1.0 * (winter - 1 / 3) + 0.5 * (summer - 1 / 3) + rng.normal(0, 1.8, n)
    gsi = -5.531 + 0.164 * age + 0.745 * girl + 0.277 * arm + error
    log_odds = -0.148 * bgsi + 0.830 * winter + 0.513 * summer - 0.067 * age + 0.042 * girl + 0.165 * arm
    gsi[unobserved(rng, log_odds, 204)] = np.nan
    return pd.DataFrame(
        {
            "pid": np.arange(1, n + 1),
            "gsi": gsi,
            "bgsi": bgsi,
            "winter": winter,
            "summer": summer,
            "age": age,
            "girl": girl,
            "int": arm,
        }
    )


def gallstone(rng: Generator) -> pd.DataFrame:
    """Han (2013), section 3.7.

    Printed: the arms' sizes, the visits, the share missing at each, and the regression (Table 3.2). Assumed:
    the baseline's distribution, exchangeable errors (standard deviation 31, correlation 0.4), and dropout
    that is likelier after a high reading.
    """
    n, months = 103, np.array([6, 12, 20, 24])
    trt = (np.arange(n) < 62).astype(int)
    bsc = rng.normal(230, 45, n).round().astype(int)
    mean = 97.122 + 0.627 * bsc[:, None] + (0.624 + 0.097 * trt[:, None]) * months
    chol = (mean + rng.normal(0, 20, (n, 1)) + rng.normal(0, 24, (n, 4))).round()
    for visit, leaving in [(1, 10), (2, 15), (3, 11)]:
        present = np.flatnonzero(~np.isnan(chol[:, visit - 1]))
        chol[present[unobserved(rng, -0.008 * chol[present, visit - 1], leaving)], visit:] = np.nan
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, n + 1), 4),
            "month": np.tile(months, n),
            "chol": chol.ravel(),
            "bsc": np.repeat(bsc, 4),
            "trt": np.repeat(trt, 4),
        }
    )


def kenya(rng: Generator) -> pd.DataFrame:
    """Han, Song and Wang (2014), section 6.

    Printed: 524 children, four arms, four visits after baseline, and the regression (Table 5, CEL). Implied:
    the spread of age, ses, braven and a child's mean error. Assumed: the covariates' means, the visit times,
    equal arms, exchangeable errors, and one visit in twenty missed completely at random.
    """
    n, times = 524, np.array([0.25, 0.75, 1.25, 2.0])
    arm = rng.permutation(np.arange(n) % 4)
    children = pd.DataFrame(
        {
            "age": rng.normal(7.5, 1.1, n).round(2),
            "ses": rng.normal(80, 22, n).round(),
            "braven": rng.normal(17, 2, n).round().astype(int),
            "boy": indicator(rng, n, n // 2),
            "energy": (arm == 1).astype(int),
            "meat": (arm == 2).astype(int),
            "milk": (arm == 3).astype(int),
        }
    )
    level = 11.53 + children[["age", "ses", "braven", "boy"]].to_numpy() @ [0.119, 0.009, 0.241, 0.511]
    slope = 0.885 + children[["energy", "meat", "milk"]].to_numpy() @ [0.119, 0.538, -0.019]
    error = rng.normal(0, 1.6, (n, 1)) + rng.normal(0, 2.4, (n, 4))
    raven = (level[:, None] + slope[:, None] * times + error).round().astype(int)
    child, visit = np.nonzero(rng.random((n, 4)) > 0.05)
    visits = pd.DataFrame({"id": child + 1, "visit": visit + 1, "raven": raven[child, visit], "time": times[visit]})
    return visits.join(children.iloc[child].reset_index(drop=True))


def nhanes(rng: Generator) -> pd.DataFrame:
    """Che (2020), section 2.6.

    Printed: the counts and the regression (Table 2.3, EL). Assumed: the covariates' distributions, a residual
    standard deviation of 17, and missingness that rises with age and falls with the number of drinks itself.
    """
    n = 2111
    age = (rng.integers(20, 86, n) - 50) / 10
    bmi = (28 * rng.lognormal(0, 0.18, n) - 25).round(2)
    extra = rng.negative_binomial(1.2, 1.2 / (1.2 + 2 * np.exp(-0.2 * age))).astype(float)
    mean = -1.921 + 1.094 * np.log1p(extra) + 0.396 * bmi + 3.835 * age + 0.315 * age**2
    sbp = (mean + rng.normal(0, 17, n)).round() + 0.0  # adding zero turns -0.0 into 0.0
    extra[unobserved(rng, 0.4 * np.log1p(extra) - 0.2 * age, 720)] = np.nan
    return pd.DataFrame({"id": np.arange(1, n + 1), "sbp": sbp, "extra_drinks": extra, "bmi": bmi, "age": age})


def yss(rng: Generator) -> pd.DataFrame:
    """Sun (2018), section 3.7.

    Printed: the counts, the variables' ranges, the regression (Table 3.7, estimator A), and that missingness
    depends on esteem, sex and marks. Assumed: the size of that dependence, the distributions of bmi and marks
    (set to give the printed mean score, near 9.2), and a beta-binomial score.
    """
    n = 493
    sex, smoke = indicator(rng, n, 241), indicator(rng, n, 9)
    marks = rng.choice([1, 2, 3, 4, 5], n, p=[0.42, 0.44, 0.10, 0.03, 0.01])
    bmi = (19 * rng.lognormal(0, 0.18, n)).round(1)
    share = (12.2657 - 0.0991 * bmi - 0.0178 * sex - 0.6241 * marks - 3.2420 * smoke) / 12
    esteem = rng.binomial(12, rng.beta(7 * share, 7 * (1 - share)))
    bmi[unobserved(rng, 0.1 * esteem + 0.4 * sex - 0.3 * marks, 144)] = np.nan
    return pd.DataFrame({"esteem": esteem, "bmi": bmi, "sex": sex, "marks": marks, "smoke": smoke})


def actg315(rng: Generator) -> pd.DataFrame:
    """Liang, Wang, Robins and Carroll (2004), section 6.

    Printed: the counts, the range and median of visits a patient, times on [0, 1], the slope of cd4, the
    curve's shape in words, and that missingness depends on rna and time. Assumed: the curve's formula (its
    straight-line fit is near the printed one), the schedule, a standardised cd4, and every variance.
    """
    visits = rng.permutation(np.repeat([11, 10, 9, 8, 7, 6, 4, 3], [20, 18, 8, 2, 1, 2, 1, 1]))
    patient = np.repeat(np.arange(53), visits)
    n = len(patient)
    slot = np.concatenate([np.sort(rng.choice(11, count, replace=False)) for count in visits])
    time = ((slot + rng.random(n)) / 11) ** 1.5
    time = (time - time.min()) / np.ptp(time)
    cd4 = time - 0.4 + rng.normal(0, 0.8, 53)[patient] + rng.normal(0, 0.5, n)
    curve = 0.75 + 0.9 * np.exp(-time / 0.2) + 0.15 * time
    rna = curve - 0.1072 * cd4 + rng.normal(0, 0.12, 53)[patient] + rng.normal(0, 0.15, n)
    cd4[unobserved(rng, 1.5 * rna + 1.5 * time, 71)] = np.nan
    return pd.DataFrame({"id": patient + 1, "time": time, "rna": rna, "cd4": cd4})


def gaw17(rng: Generator) -> pd.DataFrame:
    """Che (2020), section 3.4.

    Printed: the cohort's size, a score from 0 to 3, standardised age, the regression (Table 3.3, full data),
    the cuts and the sampling probability. Implied: the residual standard deviation, the score's spread and
    the share of smokers. Assumed: independent covariates, a binomial score and equal sexes.
    """
    n = 321
    variants = rng.binomial(3, 0.13, n)
    sex, smoke = indicator(rng, n, n // 2), indicator(rng, n, 78)
    age = rng.normal(size=n)
    age = (age - age.mean()) / age.std(ddof=1)
    q1 = -0.2489 + 0.3164 * variants + 0.0344 * sex + 0.2805 * age + 0.6878 * smoke + rng.normal(0, 0.9, n)
    q1 = q1.round(4)
    selected = ((q1 < -0.6213) | (q1 >= 0.7826)) & (rng.random(n) < 0.625)
    return pd.DataFrame(
        {
            "q1": q1,
            "variants": np.where(selected, variants, np.nan),
            "sex": sex,
            "age": age,
            "smoke": smoke,
            "variants_full": variants,
        }
    )


def main(folder: Path) -> None:
    """Write every stand-in. Each is seeded by its own name."""
    for draw in (bsi, gallstone, kenya, nhanes, yss, actg315, gaw17):
        frame = draw(np.random.default_rng(list(draw.__name__.encode())))
        frame.round(4).to_csv(folder / f"{draw.__name__}-sim.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else BUNDLE)
