# Writes answers.json, for test_members.py. Run it in this folder: Rscript answers.R
library(MASS)
library(survival)
library(sandwich)

first <- function(values) unname(head(values, 6))
births <- transform(birthwt, w = 1 + seq_along(age) %% 5, f = 1 + seq_along(age) %% 3, o = sin(seq_along(age)) / 4,
                    visits = ftv^2)
repeated <- births[rep(seq_len(nrow(births)), births$f), ]
firsts <- cumsum(births$f) - births$f + 1

regression <- function(fit, rows) {
  link <- predict(fit, births[1:6, ], se.fit = TRUE, type = "response")
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), pvalues = unname(coef(summary(fit))[, 4]),
       df_resid = df.residual(fit), deviance = deviance(fit), null_deviance = fit$null.deviance,
       scale = if (inherits(fit, "glm")) summary(fit)$dispersion else sigma(fit)^2,
       llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), fittedvalues = first(fitted(fit)[rows]),
       resid_pearson = first(residuals(fit, "pearson")[rows]), resid_deviance = first(residuals(fit, "deviance")[rows]),
       resid_working = first(residuals(fit, "working")[rows]), mean_se = unname(link$se.fit),
       leverage = first(hatvalues(fit)), cooks = first(cooks.distance(fit)))
}

exact <- glm.control(1e-13, 200)
models <- list(
  gaussian = function(d) lm(bwt ~ lwt + smoke + offset(o), d, weights = u),
  binomial = function(d) glm(low ~ lwt + smoke + offset(o), binomial, d, weights = u, control = exact),
  quasibinomial = function(d) glm(low ~ lwt + smoke + offset(o), quasibinomial, d, weights = u, control = exact),
  poisson = function(d) glm(visits ~ lwt + smoke + offset(o), poisson, d, weights = u, control = exact),
  negbin = function(d) glm.nb(visits ~ lwt + smoke + offset(o), d, weights = u, control = exact),
  quasipoisson = function(d) glm(visits ~ lwt + smoke + offset(o), quasipoisson, d, weights = u, control = exact),
  gamma = function(d) glm(bwt ~ lwt + smoke + offset(o), Gamma("log"), d, weights = u, control = exact))

answers <- list()
for (name in names(models)) {
  # Where the dispersion is fixed, ncreg's weights are relative, with a mean of one.
  unit <- if (name %in% c("binomial", "poisson", "negbin")) mean(births$w) else 1
  answers[[name]] <- suppressWarnings(list(
    plain = regression(models[[name]](transform(births, u = 1)), 1:6),
    weights = regression(models[[name]](transform(births, u = w / unit)), 1:6),
    freq_weights = regression(models[[name]](transform(repeated, u = 1)), firsts)))
}

weighted <- lm(bwt ~ lwt + smoke, births, weights = w)
reduced <- lm(bwt ~ lwt, births, weights = w)
answers$least_squares <- list(
  rsquared = summary(weighted)$r.squared, rsquared_adj = summary(weighted)$adj.r.squared,
  fvalue = unname(summary(weighted)$fstatistic[1]), nested = anova(reduced, weighted)[2, "Pr(>F)"],
  HC = lapply(0:3, function(k) unname(sqrt(diag(vcovHC(weighted, paste0("HC", k)))))),
  interval = unname(predict(weighted, births[1:6, ], interval = "prediction", weights = 1)[, "lwr"]))

classes <- nnet::multinom(race ~ lwt + smoke, repeated, reltol = 1e-15, maxit = 1000, Hess = TRUE, trace = FALSE)
answers$multinomial <- list(params = t(unname(coef(classes))), bse = t(unname(summary(classes)$standard.errors)),
                            llf = as.numeric(logLik(classes)), aic = AIC(classes), bic = BIC(classes))
answers$quantile <- unname(coef(quantreg::rq(bwt ~ lwt + age, 0.3, repeated)))
huber <- rlm(bwt ~ lwt + age, repeated, acc = 1e-12, maxit = 500)
answers$huber <- list(params = unname(coef(huber)), bse = unname(sqrt(diag(vcov(huber)))))

hazards <- function(formula, ties) {
  fit <- coxph(formula, heart, ties = ties, model = TRUE, control = coxph.control(eps = 1e-11))
  rows <- heart[c(4, 60, 100), ]
  curves <- survfit(fit, rows)
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), llf = fit$loglik[2],
       martingale_residuals = first(residuals(fit)), score_residuals = first(residuals(fit, "score")),
       schoenfeld_squares = unname(colSums(residuals(fit, "schoenfeld")^2)),
       survival = sapply(1:3, function(k) summary(curves[k], times = 16)$surv))
}
for (ties in c("efron", "breslow")) answers[[ties]] <- list(
  plain = hazards(Surv(stop, event) ~ age + year, ties),
  strata = hazards(Surv(stop, event) ~ age + year + strata(surgery), ties),
  intervals = hazards(Surv(start, stop, event) ~ age + year + strata(surgery), ties))

# Nobody over 180 pounds has the outcome, so the likelihood has no maximum.
firth <- function(d, family) {
  d <- transform(d, heavy = as.numeric(lwt > 180), y = low * (lwt <= 180))
  fit <- suppressWarnings(glm(y ~ age + heavy + offset(o), family, d, weights = u, method = brglm2::brglmFit,
                              type = "AS_mean", epsilon = 1e-12, maxit = 1000))
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit))
}
for (family in c("binomial", "poisson")) answers$firth[[family]] <- list(
  plain = firth(transform(births, u = 1), family),
  weights = firth(transform(births, u = w / mean(w)), family),
  freq_weights = firth(transform(repeated, u = 1), family))

writeLines(jsonlite::toJSON(answers, digits = I(9), auto_unbox = TRUE, na = "null", null = "null"), "answers.json")
