# %% [markdown]
# # Quickstart
#
# Which features of a school district go with its results in mathematics? This page fits a first model, and explains how
# to read it. The data describe 303 districts in California in 1998. They come from Jeff Gill's *Generalized Linear
# Models: A Unified Approach*, and are installed with statsmodels.

# %%
from statsmodels.datasets import star98

import ncreg

raw = star98.load_pandas().data
names = {
    "LOWINC": "low_income",  # per cent of pupils, as are the next three
    "PERASIAN": "asian",
    "PERBLACK": "black",
    "PERHISP": "hispanic",
    "PERMINTE": "minority_teachers",
    "AVYRSEXP": "experience",
    "AVSALK": "salary",  # thousands of dollars
    "PERSPENK": "spending",
    "PTRATIO": "pupils_per_teacher",
    "PCTAF": "college_prep",
    "PCTCHRT": "charter",
    "PCTYRRND": "year_round",
}
schools = raw[list(names)].rename(columns=names)
schools["score"] = 100 * raw["NABOVE"] / (raw["NABOVE"] + raw["NBELOW"])  # per cent above the national median

# %% [markdown]
# ## Fit the model
#
# ncreg fits a regression with a penalty that sets some coefficients to exactly zero. The penalty's strength is called
# λ. One call fits the model at many values of λ, and chooses among them by ten-fold cross-validation. `gamma="auto"`
# also chooses between two penalties: the lasso, which shrinks every coefficient, and MCP, which leaves the large ones
# alone.
#
# As in R, the dot stands for every other column. The folds are seeded, so the same call always gives the same fit.

# %%
fit = ncreg.fit("score ~ .", data=schools, gamma="auto")
print(fit.summary())

# %% [markdown]
# ## Read the summary
#
# - **Penalty** says which of the two was chosen.
# - **Selected** counts the columns that have a nonzero coefficient. Cross-validation aims at
#   prediction, and tolerates a good deal of noise, so being selected is not evidence that an effect is real.
# - **Tuning scores** are the cross-validated errors that chose λ, so they flatter the model a little. For figures to
#   quote, call `fit.validate()`.
# - **Estimate** is in the data's units. Ten more percentage points of low-income pupils go with a score that is nearly
#   5 points lower.
# - **Per SD** is the effect of one standard deviation, so it can be compared between rows.
#
# The *path* shows every coefficient as λ falls. `low_income` enters first, and stands in for the others until they
# enter too.

# %%
fit.plot("path")

# %% [markdown]
# ## Ask for a shorter model
#
# Many values of λ predict almost equally well. The rule `"cv1se"` takes the smallest model whose error is within one
# standard error of the best. It chooses from the fits that have already been made.

# %%
print(ncreg.compare(best=fit, short=fit.select("cv1se")).round(3))

# %% [markdown]
# ## Which effects are real?
#
# The summary has no p-values, because the usual ones are wrong for columns that the same data selected. `infer="auto"`
# adds tests and intervals that allow for the selection, and for the number of columns.

# %%
print(fit.summary(infer="auto"))

# %% [markdown]
# The evidence is firm for the make-up of a district's pupils, and absent for salaries and spending. These are
# associations among districts, so they say nothing about causes, or about any one pupil.
#
# ## Predict, and keep the fit
#
# Results are labelled pandas objects. `fit.save("schools.ncreg")` would [write the fit to a file](../docs/saving.md).

# %%
print(fit.predict(schools.head(3)).round(1))

# %% [markdown]
# Next, [MCP or the lasso?](penalty.md) shows when each penalty is the better one.
