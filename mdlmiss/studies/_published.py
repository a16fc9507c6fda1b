"""The published analyses: their models, and the figures that the papers print."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mdlmiss.formula._sampling import Strata


@dataclass(frozen=True)
class Published:
    """Each of `fits` has its own arguments and the published "estimate error" pairs, in the order of the terms.

    `notes` always apply, and `findings` only to the real data.
    """

    title: str
    source: str
    common: dict[str, Any]
    fits: Mapping[str, tuple[dict[str, Any], str]]
    notes: Sequence[str] = ()
    findings: Sequence[str] = ()
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


def _method(name: str, **more: Any) -> dict[str, Any]:
    return {"method": name, **more}


_TAILS = [-0.6213, 0.7826]
_EST, _SAT = {"selection": Strata(_TAILS)}, {"selection": Strata(_TAILS, by=["smoke", "older"])}
_KNOWN, _AUXILIARY = (
    {"selection": Strata(_TAILS, probs=[0.625, 0, 0.625])},
    {"auxiliary": "~ sex + age + smoke"},
)
_BY_INSTITUTION = {"selection": Strata(by=["instit"])}
_NO_BANDWIDTH = "The paper does not state its bandwidth, so its CEL figures can be matched only approximately."

ANALYSES = {
    "bsi": Published(
        "Adolescents' distress (BSI)",
        "Han (2013), Tables 2.4 and 2.5",
        {
            "formula": "gsi ~ age + girl + int",
            "missing": "~ bgsi + winter + summer + age + girl + int",
            "surrogate": "~ bgsi + winter + summer",
        },
        {
            "cel-aipw": (_method("cel-aipw"), "-5.531 1.098, 0.164 0.066, 0.745 0.265, 0.277 0.266"),
            "cel-ipw": (_method("cel-ipw"), "-5.393 1.208, 0.164 0.074, 0.651 0.290, 0.186 0.289"),
            "cc": (
                _method("cc", cov_type="nonrobust"),
                "-5.231 1.195, 0.139 0.071, 0.634 0.294, 0.200 0.296",
            ),
            "missingness model": (
                _method("ipw"),
                "0.473 0.819, -0.148 0.064, 0.830 0.244, 0.513 0.245, -0.067 0.049, 0.042 0.204, 0.165 0.201",
            ),
        },
        [
            "Our CEL errors allow for the bandwidth, and the thesis's do not. "
            "Complete cases have classical errors in both."
        ],
        [_NO_BANDWIDTH],
    ),
    "gallstone": Published(
        "Serum cholesterol in a gallstone trial",
        "Han (2013), Table 3.2",
        {
            "formula": "chol ~ bsc + month + trt:month",
            "groups": "id",
            "time": "month",
            "missing": "~ bsc + trt + history(chol)",
        },
        {
            "cel-aipw": (_method("cel-aipw"), "97.122 12.851, 0.627 0.053, 0.624 0.210, 0.097 0.288"),
            "aipw": (_method("aipw"), ""),
            "cc": (_method("cc"), ""),
        },
        ["The thesis labels the last row 'bsc x k'; it is treatment by month."],
        [_NO_BANDWIDTH + " Nor does it state the working models' terms."],
    ),
    "kenya": Published(
        "School meals and cognition in Kenya",
        "Han, Song and Wang (2014), Table 5",
        {
            "formula": "raven ~ age + ses + braven + boy + time + time:(energy + meat + milk)",
            "groups": "id",
            "time": "visit",
            "mechanism": "mcar",
        },
        {
            "cel": (
                _method("cel"),
                "11.53 0.955, 0.119 0.075, 0.009 0.004, 0.241 0.037, 0.511 0.178, 0.885 0.149, 0.119 0.193, "
                "0.538 0.199, -0.019 0.191",
            ),
            "gee exchangeable": (
                _method("gee"),
                "11.44 1.072, 0.149 0.082, 0.007 0.004, 0.247 0.045, 0.567 0.180, 0.954 0.142, -0.060 0.186, "
                "0.405 0.204, -0.227 0.187",
            ),
        },
        ["The paper's CEL errors take the bandwidth to be 0, which makes them too small for continuous covariates."],
        [_NO_BANDWIDTH],
    ),
    "yss": Published(
        "Self-esteem and smoking (YSS)",
        "Sun (2018), Table 3.7",
        {"formula": "esteem ~ bmi + sex + marks + smoke"},
        {
            "single-index": (
                {},
                "12.2657 0.6332, -0.0991 0.0314, -0.0178 0.2046, -0.6241 0.1512, -3.2420 1.2059",
            ),
            "single-index-aipw": (
                _method("single-index-aipw"),
                "12.4119 0.6205, -0.1092 0.0338, 0.0038 0.1976, -0.6034 0.1572, -3.0881 1.2228",
            ),
            "ipw": (
                _method("ipw"),
                "12.0189 0.7695, -0.0966 0.0314, 0.0388 0.2251, -0.5395 0.1858, -1.4591 1.1036",
            ),
            "cc": (
                _method("cc"),
                "12.1476 0.6649, -0.0975 0.0291, -0.0177 0.2322, -0.6646 0.1747, -1.1455 0.9920",
            ),
        },
        ["The real subset is available only on request from its custodian."],
    ),
    "pbc": Published(
        "Bilirubin and cholesterol in liver disease (PBC)",
        "Sun (2018), Table 4.6",
        {"formula": "log_bili ~ log_chol + drug + age", "groups": "id", "time": "year"},
        {
            "AOLS": ({"index": "residual"}, "-2.1552 0.5740, 0.4798 0.1549, 0.0199 0.1411, -0.0040 0.0089"),
            "AWLS": (
                {"index": "residual", "variance": "time"},
                "-2.1369 0.5323, 0.4703 0.1399, 0.0068 0.1318, -0.0037 0.0085",
            ),
            "aipw": (
                _method("aipw", missing="~ lag(log_chol) + log_bili + drug + age"),
                "-2.1266 0.6034, 0.4874 0.1307, 0.0021 0.1197, -0.0050 0.0078",
            ),
            "ipw": (
                _method("ipw", missing="~ lag(log_chol) + log_bili + drug + age"),
                "-2.0945 0.6302, 0.4949 0.1310, -0.0156 0.1239, -0.0061 0.0074",
            ),
            "available rows": (_method("cc"), "-2.1783 0.6921, 0.5211 0.1480, 0.0100 0.1399, -0.0061 0.0091"),
            "single-index": ({}, ""),
        },
        findings=[
            "These figures do not match the thesis's, and cannot. Its stated subset of pbcseq has 129 patients and 943 "
            "rows, where it reports 127 and 919, and even plain least squares on the available rows gives a slope "
            "of 1.165 "
            "against its 0.521. The difference is in the data analysed, not in the handling of gaps."
        ],
    ),
    "actg315": Published(
        "Viral load and CD4 counts (ACTG 315)",
        "Liang et al. (2004), section 6",
        {"formula": "rna ~ cd4 + smooth(time)", "groups": "id"},
        {
            "aipw": ({}, "-0.1072 0.0191"),
            "ipw": (_method("ipw"), "-0.1016 0.0194"),
            "cc": (_method("cc"), "-0.1003 0.0203"),
        },
        [
            "The published errors are worked out from the paper's bootstrap intervals. The public ACTG 315 files are "
            "another sample, with no missing CD4 counts."
        ],
    ),
    "nhanes": Published(
        "Alcohol and blood pressure (NHANES)",
        "Che (2020), Table 2.3",
        {
            "formula": "sbp ~ np.log(extra_drinks + 1) + bmi + age + I(age**2)",
            "mechanism": "mnar",
            "missing": "~ age + bmi + sbp + I(sbp**2)",
            "impute": "~ age + I(age**2) + bmi + I(bmi**2) + sbp + I(sbp**2)",
        },
        {
            "el": (
                {"impute_family": "negbin"},
                "-1.921 0.745, 1.094 0.550, 0.396 0.062, 3.835 0.227, 0.315 0.107",
            ),
            "acc": (
                _method("acc", impute_family="negbin"),
                "-2.130 0.741, 1.321 0.598, 0.388 0.066, 3.888 0.198, 0.319 0.104",
            ),
            "cc": (_method("cc"), "-1.929 0.798, 1.267 0.583, 0.414 0.080, 3.943 0.261, 0.265 0.143"),
        },
        ["The thesis takes expectations by random draws, and mdlmiss by exact sums."],
    ),
    "gaw17": Published(
        "Rare variants and a quantitative trait (GAW17)",
        "Che (2020), Tables 3.3 and 4.6",
        {"formula": "q1 ~ variants + sex + age + smoke"},
        {
            "full data": (
                {"formula": "q1 ~ variants_full + sex + age + smoke", "method": "cc"},
                "-0.2489 0.1701, 0.3164 0.0857, 0.0344 0.1011, 0.2805 0.0505, 0.6878 0.1176",
            ),
            "cml known": (
                _method("cml", **_KNOWN),
                "-0.2722 0.2376, 0.2126 0.0912, 0.1070 0.1401, 0.3269 0.0740, 0.7272 0.1912",
            ),
            "cml est": (
                _method("cml", **_EST),
                "-0.2837 0.2348, 0.2126 0.0912, 0.1070 0.1401, 0.3275 0.0735, 0.7291 0.1912",
            ),
            "cml sat": (
                _method("cml", **_SAT),
                "-0.2703 0.2310, 0.2128 0.0912, 0.1086 0.1374, 0.3239 0.0700, 0.6655 0.1667",
            ),
            "sw est": (
                _method("sw", **_EST),
                "-0.2889 0.2348, 0.2126 0.0912, 0.1070 0.1401, 0.3278 0.0735, 0.7300 0.1913",
            ),
            "sw sat": (
                _method("sw", **_SAT),
                "-0.2635 0.2260, 0.2143 0.0910, 0.1091 0.1349, 0.3259 0.0693, 0.6683 0.1609",
            ),
            "el3 est": (
                _method("el3", **_EST, **_AUXILIARY),
                "-0.2021 0.1884, 0.3006 0.1384, 0.0015 0.1083, 0.3270 0.0579, 0.6257 0.1075",
            ),
            "el3 sat": (
                _method("el3", **_SAT, **_AUXILIARY),
                "-0.2195 0.1833, 0.3126 0.1351, 0.0056 0.1043, 0.3108 0.0537, 0.6488 0.1088",
            ),
            "el4 est": (
                _method("el4", **_EST, **_AUXILIARY),
                "-0.1989 0.1702, 0.3027 0.1277, -0.0017 0.1045, 0.3316 0.0519, 0.6250 0.1170",
            ),
            "el4 sat": (
                _method("el4", **_SAT, **_AUXILIARY),
                "-0.2726 0.1749, 0.2974 0.1300, 0.0488 0.1089, 0.2954 0.0447, 0.6190 0.1035",
            ),
            "el5 est": (
                _method("el5", **_EST, **_AUXILIARY),
                "-0.1969 0.1889, 0.3047 0.1425, -0.0040 0.1085, 0.3372 0.0583, 0.6232 0.1074",
            ),
            "el5 sat": (
                _method("el5", **_SAT, **_AUXILIARY),
                "-0.2442 0.1792, 0.3116 0.1329, 0.0217 0.1015, 0.3159 0.0538, 0.6540 0.1110",
            ),
        },
        [
            "The GAW17 data are not openly available. The rows for cml and sw are from Table 3.3, and those for el3 "
            "to el5 from Table 4.6, which used another phase-2 sample and appears to call them EL5 to EL7. "
            "'sat' also stratifies by "
            "smoking and by age above its median."
        ],
        prepare=lambda data: data.assign(older=data.age >= data.age.median()),
    ),
    "wilms": Published(
        "Relapse of Wilms tumour",
        "a two-phase sample beside its full cohort",
        {"formula": "rel ~ uh + late + agey", "family": "binomial"},
        {
            "full cohort": ({"formula": "rel ~ uh_full + late + agey", "method": "cc"}, ""),
            "sw": (_method("sw", **_BY_INSTITUTION), ""),
            "cml": (_method("cml", **_BY_INSTITUTION), ""),
            "raking": (_method("raking", **_BY_INSTITUTION), ""),
            "ipw": (_method("ipw", **_BY_INSTITUTION), ""),
        },
        [
            "Central histology (uh) is used for 1,358 of 4,028 children, in strata of relapse by local histology. "
            "sw and "
            "cml assume that local histology adds nothing once the central one is known; raking and ipw do not."
        ],
    ),
}
