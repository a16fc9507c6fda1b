"""The names of the blocks of which stacked systems are made."""


class Params:
    """Blocks of parameters, with the papers' letters. A system lists those of the `MODEL` first."""

    MODEL = "beta"  # the coefficients, and then log sigma if the likelihood has one
    MISSING = "alpha (missingness)"
    SELECTION = "alpha (selection)"
    IMPUTE = "gamma"
    AUXILIARY = "theta"
    AUXILIARY_SPREAD = "tau"
    PRELIMINARY = "preliminary beta"
    PREDICTED_MEAN = "m"
    PROJECTION = "C"


class Eqs:
    """Blocks of estimating functions. U is the regression's score, and E(U) its prediction from what is observed."""

    MAIN = "a method's own equations"
    LOG_LIKELIHOOD = "log-likelihood"
    # The scores of working models.
    MISSING = "missingness score"
    SELECTION = "selection score"
    IMPUTE = "imputation score"
    AUXILIARY = "auxiliary score"
    AUXILIARY_SPREAD = "auxiliary score for log sigma"
    PRELIMINARY = "R U / pi"
    PROJECTION = "normal equations of C"
    # Covariates missing not at random: Che (2020), chapter 2.
    COMPLETE_CASE = "R U"
    EXPECTED = "pi E(U)"  # eq. (2.9)
    AUGMENTATION = "-(R - pi) E(U)"  # eq. (2.3)
    # Two-phase samples: Che (2020), eqs. (3.1) to (3.4) and (4.3).
    CONDITIONAL = "s1"  # the conditional likelihood's score for the model
    CONDITIONAL_SELECTION = "s2"  # and for the selection probabilities
    SCOTT_WILD = "selection score less s2"
    AUXILIARY_GIVEN_SELECTION = "u"
    RESIDUAL = "s1 for a row's own linear predictor"
    SKIPPED = "never-sampled rows that a row stands for"


# The equations that a working model's parameters solve when it is fitted on its own.
FITTED_BY = {
    Params.MISSING: Eqs.MISSING,
    Params.SELECTION: Eqs.SELECTION,
    Params.IMPUTE: Eqs.IMPUTE,
    Params.AUXILIARY: Eqs.AUXILIARY,
    Params.AUXILIARY_SPREAD: Eqs.AUXILIARY_SPREAD,
    Params.PRELIMINARY: Eqs.PRELIMINARY,
}
