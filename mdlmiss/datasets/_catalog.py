"""What each data set is, whom to credit for it, and what its columns mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Entry:
    """One data set. An original is fetched by the user; the other two kinds ship with the package."""

    kind: Literal["original", "bundled", "simulated"]
    title: str
    credit: str
    licence: str
    columns: Mapping[str, str]
    note: str = ""


def _simulated(study: str, source: str, columns: Mapping[str, str], note: str) -> Entry:
    return Entry(
        "simulated",
        f"Simulated stand-in for {study}",
        f"Simulated by the mdlmiss developers from the figures in {source}",
        "BSD-3-Clause",
        columns,
        f"No row is a real person, and fits will not match the paper's. {note}",
    )


_BSI = {
    "pid": "adolescent",
    "gsi": "log2(global severity index + 1/53) at month 12; has gaps",
    "bgsi": "the same score at baseline",
    "winter": "1 if the baseline interview fell in November to February",
    "summer": "1 if it fell in July to October",
    "age": "years, at month 12",
    "girl": "1 for girls",
    "int": "1 in the intervention arm",
}
_GALLSTONE = {
    "id": "patient",
    "month": "visit: 6, 12, 20 or 24",
    "chol": "serum cholesterol; missing from the first missed visit on",
    "bsc": "serum cholesterol at baseline",
    "trt": "1 for high-dose chenodiol, 0 for placebo",
}
_KENYA = {
    "id": "child",
    "visit": "1 to 4, after baseline; a missed visit has no row",
    "raven": "score on Raven's coloured progressive matrices",
    "time": "the visit's mean time since randomisation, in years",
    "age": "years, at baseline",
    "ses": "socio-economic score",
    "braven": "Raven's score at baseline",
    "boy": "1 for boys",
    "energy": "1 in the arm given extra vegetable oil",
    "meat": "1 in the arm given meat",
    "milk": "1 in the arm given milk",
}
_NHANES = {
    "id": "respondent",
    "sbp": "systolic blood pressure in mmHg, minus 125",
    "extra_drinks": "drinks on a drinking day, minus 1; has gaps",
    "bmi": "body mass index, minus 25",
    "age": "(years - 50) / 10",
}
_NHEFS = {
    "seqn": "respondent",
    "wt82_71": "weight change from 1971 to 1982, in kg; has gaps",
    "qsmk": "1 if the respondent quit smoking between 1971 and 1982",
    "sex": "1 for women",
    "race": "0 white, 1 black or other",
    "age": "years, in 1971",
    "education": "1 (8th grade or less) to 5 (college)",
    "smokeintensity": "cigarettes a day in 1971",
    "smokeyrs": "years of smoking",
    "wt71": "weight in 1971, in kg",
    "sbp": "systolic blood pressure in 1982; has gaps",
    "cholesterol": "serum cholesterol in 1971; has gaps",
    "alcoholhowmuch": "drinks on a drinking occasion in 1971; has gaps",
    "income": "family income band in 1971, 11 to 22; has gaps",
}
_PBC = {
    "id": "patient",
    "year": "days since enrolment / 365",
    "log_bili": "natural logarithm of serum bilirubin in mg/dl",
    "log_chol": "natural logarithm of serum cholesterol in mg/dl; has gaps",
    "drug": "1 for D-penicillamine, 0 for placebo",
    "age": "years, at the visit",
}
_WILMS = {
    "rel": "1 if the tumour relapsed",
    "instit": "histology at the local hospital: 1 favourable, 2 unfavourable",
    "uh": "1 if the central laboratory found unfavourable histology; missing outside phase 2",
    "late": "1 for stages 3 and 4",
    "agey": "age in years",
    "uh_full": "uh for the whole cohort",
}
_YSS = {
    "esteem": "self-esteem score, 0 to 12",
    "bmi": "body mass index; has gaps",
    "sex": "1 for boys",
    "marks": "school marks, 1 (best) to 5",
    "smoke": "1 for smokers",
}
_ACTG315 = {
    "id": "patient",
    "time": "time on treatment, scaled to [0, 1]",
    "rna": "viral load, on the scale of the paper's fits",
    "cd4": "standardised CD4+ cell count; has gaps",
}
_GAW17 = {
    "q1": "quantitative trait",
    "variants": "count of rare alleles, 0 to 3; missing outside phase 2",
    "sex": "1 for men",
    "age": "standardised age",
    "smoke": "1 for smokers",
    "variants_full": "variants for the whole cohort",
}

_NOT_REDISTRIBUTED = "that of the source; mdlmiss does not redistribute the file"
_SURVIVAL = "LGPL-2.0-or-later"

CATALOG: Mapping[str, Entry] = {
    "bsi": Entry(
        "original",
        "Emotional distress in adolescents whose parents have HIV",
        "Rotheram-Borus et al. (2004); Weiss (2005)",
        _NOT_REDISTRIBUTED,
        _BSI,
        "Analysed in Han (2013), section 2.5.",
    ),
    "gallstone": Entry(
        "original",
        "Serum cholesterol in the National Cooperative Gallstone Study",
        "National Cooperative Gallstone Study; Wei and Lachin (1984)",
        _NOT_REDISTRIBUTED,
        _GALLSTONE,
        "Analysed in Han (2013), section 3.7.",
    ),
    "kenya": Entry(
        "original",
        "School meals and cognitive scores in Embu District, Kenya",
        "Neumann et al. (2003); Weiss (2005)",
        _NOT_REDISTRIBUTED,
        _KENYA,
        "Analysed in Han, Song and Wang (2014), section 6.",
    ),
    "nhanes": Entry(
        "original",
        "Alcohol and blood pressure in US men, NHANES 2003-2004",
        "US Centers for Disease Control and Prevention, National Health and Nutrition Examination Survey",
        "public domain",
        _NHANES,
        "Analysed in Che (2020), section 2.6.",
    ),
    "nhefs": Entry(
        "bundled",
        "Smoking and weight in the NHANES I Epidemiologic Follow-up Study",
        "US National Center for Health Statistics; prepared by Hernán and Robins; R package causaldata",
        "MIT",
        _NHEFS,
        "The main columns of 67 are listed; causaldata's nhefs_codebook covers the rest. Some of those keep "
        "the survey's own code for an unknown answer, such as 2 in hbp and diabetes.",
    ),
    "pbc": Entry(
        "bundled",
        "Follow-up visits in the Mayo Clinic trial in primary biliary cirrhosis",
        "Mayo Clinic; Murtaugh et al. (1994); Therneau and Grambsch (2000); pbcseq in R package survival",
        _SURVIVAL,
        _PBC,
        "Patients alive without a transplant at the end, whose cholesterol was measured at entry. This rule, "
        "from Sun (2018), section 4.6, gives 129 patients and 943 visits; the thesis reports 127 and 919.",
    ),
    "wilms": Entry(
        "bundled",
        "Relapse in the National Wilms Tumor Study, as a two-phase sample",
        "National Wilms Tumor Study; Breslow and Chatterjee (1999); nwtco in R package survival",
        _SURVIVAL,
        _WILMS,
        "Phase 2 is the random subcohort, every relapse, and every child with instit == 2.",
    ),
    "bsi-sim": _simulated("the BSI study of adolescents", "Han (2013), section 2.5", _BSI, "The real table is 'bsi'."),
    "gallstone-sim": _simulated(
        "the National Cooperative Gallstone Study",
        "Han (2013), section 3.7",
        _GALLSTONE,
        "The real table is 'gallstone'.",
    ),
    "kenya-sim": _simulated(
        "the Kenya school meals trial",
        "Han, Song and Wang (2014), section 6",
        _KENYA,
        "The real table is 'kenya'.",
    ),
    "nhanes-sim": _simulated("NHANES 2003-2004", "Che (2020), section 2.6", _NHANES, "The real table is 'nhanes'."),
    "yss-sim": _simulated(
        "Canada's 2010/2011 Youth Smoking Survey",
        "Sun (2018), section 3.7",
        _YSS,
        "The survey's custodian releases the real records only on request.",
    ),
    "actg315-sim": _simulated(
        "the ACTG 315 trial",
        "Liang, Wang, Robins and Carroll (2004), section 6",
        _ACTG315,
        "The ACTG 315 files that are public hold another sample: 46 patients, with every CD4 count present.",
    ),
    "gaw17-sim": _simulated(
        "the Genetic Analysis Workshop 17 data",
        "Che (2020), section 3.4",
        _GAW17,
        "The GAW17 data are not openly available.",
    ),
}
