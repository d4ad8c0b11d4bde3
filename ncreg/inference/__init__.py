"""What can be said about a chosen model: tests, refits, and error rates.

Start with `methods.py`, which runs `infer()`.

The methods of `infer()`
    methods           which method "auto" takes, and which columns can be tested at all
    splitting         select on half of the rows, test on the rest, and combine many such splits
    debiased          one Newton step from an MCP fit, along the residuals of lassos (`nodewise`)
    double_selection  the controls beside which both of those test an unpenalised term
    pilot             the MCP fit that the debiased tests start from
    full              tests in an unpenalised fit; the other methods build on it

Other questions about a fit
    contrasts         the average change in a prediction, with its standard error: the numbers of `effect()`
    mfdr              how many columns chance alone would select, and a local rate for each column
    halves            random halves of the rows, short paths on them, and how often they select each column
    covariance        the standard errors of a refit
    nuisance          a dispersion, a scale or θ, from one pilot fit, which also shows whether counts need one

Foundations
    wald              tests of a column or a term, and the obstacles to a test
    multiplicity      their adjustment for the number of tests
    sandwich          robust variances and their degrees of freedom, for rows or for clusters
    working_model     a loss's scores and information near a fit, as weighted least squares
    firth          the bias-reduced fit on given columns, which is finite under separation
    oracle            the unpenalised fit on given columns, and the checks for collinearity and separation
"""
