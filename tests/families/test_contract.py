"""What every family must satisfy. A family that is added to the table is tested here with no further work.

The independent truth is the family's own *value*, differentiated numerically and minimised by SciPy, and
statsmodels' fit where the family names one.
"""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import ncreg
from ncreg.families import FAMILIES
from ncreg.families.glm import GLM
from ncreg.losses.links import LOG
from ncreg.losses.rows import RowLoss

ROWS = 240
COLUMNS = ["x0", "x1", "x2"]
PRECISE = ncreg.Control(tol=1e-9, eta=0.7)

STRATIFIED = "cox with strata and start-stop rows"  # It has a likelihood of its own, so it counts as another family.

every_model = pytest.mark.parametrize("name", [*FAMILIES, STRATIFIED])
row_families = pytest.mark.parametrize("name", [name for name, kind in FAMILIES.items() if issubclass(kind, GLM)])
# Those with a model of the variance. tests/families/test_robust.py checks the information and the errors of the others.
modelled_rows = pytest.mark.parametrize(
    "name", [name for name, kind in FAMILIES.items() if issubclass(kind, GLM) and kind.models_variance]
)
several_predictors = pytest.mark.parametrize(
    "name", [name for name, kind in FAMILIES.items() if kind().shape(kind().simulated_classes(3)).labels]
)
families_with_errors = pytest.mark.parametrize(
    "name", [name for name, kind in FAMILIES.items() if "infer()" not in kind.refuses and not kind().needs_sandwich]
)


def example(name, **options):
    """Rows drawn from the family, and a function that fits them or others like them."""
    if name == STRATIFIED:
        return stratified_example(**options)
    data, truth = ncreg.simulate(ROWS, 3, [0.6, -0.4], family=name, seed=1)
    outcomes = data.columns.difference(COLUMNS)
    response = "y" if "y" in data else "Surv(time, status)" if "status" in data else f"cbind({', '.join(outcomes)})"
    data["shift"] = np.linspace(-0.3, 0.3, ROWS)
    formula = f"{response} ~ x0 + x1 + x2 + offset(shift)"
    settings = {"family": name, "control": PRECISE} | options
    if FAMILIES[name]().has_several_slopes:
        formula = formula.removesuffix(" + offset(shift)")
        settings["offset"] = {truth.columns[1]: "shift"}
    return data, lambda rows, **more: ncreg.fit(formula, rows, **settings | more)


def stratified_example(**options):
    data, _ = example("cox")
    data["start"] = np.linspace(0, 1, ROWS)
    data["time"] += data["start"]
    data["site"] = np.arange(ROWS) % 5
    formula = "Surv(start, time, status) ~ x0 + x1 + x2 + offset(shift) + strata(site)"
    settings = {"family": "cox", "control": PRECISE} | options
    return data, lambda rows, **more: ncreg.fit(formula, rows, **settings | more)


def kind_of(name):
    return FAMILIES["cox" if name == STRATIFIED else name]


def loss_of(fit):
    source = fit._selection.path_set.source
    return source.family.loss(source.sample)


@row_families
def test_a_row_loss_has_the_derivatives_of_its_value(name):
    loss = FAMILIES[name]().row_loss
    y = example(name)[0]["y"].to_numpy(float)
    eta = np.linspace(-2, 2, ROWS)
    step = 1e-5
    for function, derivative in ((loss.value, loss.gradient), (loss.gradient, loss.hessian)):
        difference = (function(y, eta + step) - function(y, eta - step)) / (2 * step)
        np.testing.assert_allclose(derivative(y, eta), difference, rtol=1e-6, atol=1e-8)
    assert loss.value(y, np.stack([eta, -eta])).shape == (2, ROWS)


@modelled_rows
def test_a_row_loss_is_zero_where_the_mean_is_the_response(name):
    loss = FAMILIES[name]().row_loss
    mean = np.array([0.2, 0.5, 0.9])
    eta = loss.link.function(mean)
    np.testing.assert_allclose(loss.link.inverse(eta), mean)
    np.testing.assert_allclose([loss.value(mean, eta), loss.gradient(mean, eta)], 0, atol=1e-12)


@modelled_rows
def test_the_information_is_the_variance_of_the_gradient(name):
    """Up to the dispersion, which must then be the same at every mean."""
    family = FAMILIES[name]()
    rng = np.random.default_rng(0)
    ratios = []
    for level in (-1.0, 0.0, 1.5):
        eta = np.full(40_000, level)
        y = family.draw(eta + family.additive_noise * rng.normal(size=len(eta)), rng)["y"]
        ratios.append(np.mean(family.row_loss.gradient(y, eta) ** 2 / family.row_loss.information(eta)))
    np.testing.assert_allclose(ratios, np.mean(ratios) if family.estimates_dispersion else 1, rtol=0.06)


@every_model
def test_the_loss_has_the_derivatives_of_its_value_in_the_coefficients(name):
    data, fit = example(name, lam=0.1)
    loss = loss_of(fit(data))
    index = np.arange(3 * fit(data)._selection.model.width)
    beta = np.resize([0.3, -0.2, 0.1], len(index))
    point = loss.evaluate(index, beta)
    gradient = approx_fprime(beta, lambda trial: loss.evaluate(index, trial).value, centered=True)
    hessian = approx_fprime(beta, lambda trial: loss.evaluate(index, trial).gradient, centered=True)
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(loss.hessian(point)(index, index), hessian, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(loss.evaluate_batch(index, beta[None]).gradient[0], point.gradient, atol=1e-12)


@every_model
def test_without_a_penalty_the_fit_is_the_minimum_that_scipy_finds(name):
    data, fit = example(name, lam=0)
    found = fit(data)
    loss = loss_of(found)
    model = found._selection.model
    index = np.arange(3 * model.width)
    best = minimize(lambda beta: loss.evaluate(index, beta).value, 0.0 * index, method="BFGS", jac="3-point", tol=1e-10)
    np.testing.assert_allclose(found.params.loc[COLUMNS], model.shape.coefficients(best.x), atol=1e-6)
    params = pd.DataFrame(found.params)
    refit = pd.DataFrame(found.refit().params).loc[params.index]
    if model.shape.sums_to_zero:  # A refit measures each class against the first.
        params = params.sub(params[0], axis=0).drop(columns=0)
    smoothing = found.glance().iloc[0].get("bandwidth", 0)  # A quantile's refit is of the exact check loss.
    assert_frame_equal(refit, params, atol=1e-7 + smoothing, check_column_type=False)


def independent_slopes(fit):
    """In a model of several linear predictors, from the value alone and its observed Hessian."""
    sample = fit._selection.path_set.source.sample
    likelihood = loss_of(fit).likelihood
    shape = sample.shape
    X = sample.X.original(np.arange(3))
    intercepts = np.eye(len(shape.labels))[int(shape.sums_to_zero) :]  # A refit measures classes against the first.
    slopes = shape.basis if shape.is_parallel else intercepts

    def predictors(params):
        levels, beta = np.split(params, [len(intercepts)])
        return levels @ intercepts + X @ beta.reshape(3, -1) @ slopes + sample.offset.reshape(ROWS, -1)

    def total(params):
        return likelihood.loss.value(sample.y, predictors(params)).sum()

    start = np.append(intercepts @ likelihood.first_intercepts, np.zeros(3 * len(slopes)))
    with np.errstate(all="ignore"):
        params = minimize(lambda params: total(params) / ROWS, start, method="BFGS", jac="3-point", tol=1e-11).x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(params, total))))[len(intercepts) :].reshape(3, -1)
    if fit._selection.model.family.estimates_dispersion:
        errors *= np.sqrt((likelihood.loss.gradient(sample.y, predictors(params)) ** 2).sum(axis=0) / (ROWS - 4))
    return params[len(intercepts) :].reshape(3, -1).squeeze(), errors.squeeze()


@several_predictors
def test_working_rows_give_the_score_and_the_information(name):
    data, fit = example(name, lam=0.1)
    found = fit(data)
    likelihood = loss_of(found).likelihood
    loss, y = likelihood.loss, likelihood.y
    eta = found._selection.linear_predictor("A test")
    direction = np.resize([0.7, -0.2, 0.4], eta.shape[1])
    slope = (loss.value(y, eta + 1e-6 * direction) - loss.value(y, eta - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(loss.gradient(y, eta) @ direction, slope, atol=1e-7)
    weights, scores, loadings = loss.working_rows(y, eta)
    np.testing.assert_allclose((scores * loadings(direction)).sum(axis=1), -slope, atol=1e-7)
    information = loss.information(y, eta, direction) @ direction
    np.testing.assert_allclose((weights * loadings(direction) ** 2).sum(axis=1), information, rtol=1e-9)


def independent_fit(family, data):
    """Estimates and standard errors from the value alone. The information is the Hessian at the fitted means."""
    if not isinstance(family, GLM):
        from statsmodels.duration.hazard_regression import PHReg

        result = PHReg(data["time"], data[COLUMNS], data["status"], ties="efron", offset=data["shift"]).fit()
        return result.params, result.bse
    X = np.column_stack([np.ones(len(data)), data[COLUMNS]])
    y = data["y"].to_numpy(float)
    offset = data["shift"].to_numpy()
    value = family.row_loss.value

    def total(params, response):
        return value(response, X @ params + offset).sum()

    params = minimize(total, np.zeros(4), (y,), "BFGS", "3-point", tol=1e-9).x
    eta = X @ params + offset
    mean = family.mean(eta)
    covariance = np.linalg.inv(approx_hess(params, total, args=(mean,)))
    if family.estimates_dispersion:
        slope = (value(y, eta + 1e-4) - value(y, eta - 1e-4)) / 2e-4
        curvature = (value(mean, eta + 1e-4) + value(mean, eta - 1e-4)) / 1e-8
        covariance *= np.sum(slope**2 / curvature) / (len(y) - 4)
    return params, np.sqrt(np.diag(covariance))


@families_with_errors
def test_a_refit_has_the_estimates_and_errors_of_an_independent_fit(name):
    data, fit = example(name, lam=0.1)
    model = fit(data)._selection.model
    refit = fit(data).oracle(".")
    params, errors = independent_slopes(fit(data)) if model.shape.labels else independent_fit(model.family, data)
    terms = COLUMNS if model.shape.labels else refit.params.index
    np.testing.assert_allclose(refit.params.loc[terms], params, atol=1e-6)
    np.testing.assert_allclose(refit.bse.loc[terms], errors, rtol=1e-4)
    if FAMILIES[name].has_intercept:
        np.testing.assert_allclose(refit.predict(data), fit(data, lam=0).predict(data), rtol=1e-6)


@row_families
def test_a_kernel_agrees_with_the_loss_at_any_guess_of_the_intercept(name):
    data, fit = example(name, lam=0.1)
    loss = fit(data)._selection.model.family.row_loss
    y = data["y"].to_numpy(float)
    weights = np.arange(ROWS) % 3 / ROWS
    eta = np.where(weights > 0, data["x0"], 1e4)  # A row without weight may be predicted wildly.
    used = weights > 0
    for intercept, guess in ((True, 0.0), (True, 900.0), (True, -900.0), (False, 0.0)):
        kernel = loss.compiled(y, weights, intercept)
        if kernel is None:
            return
        value, gradient, level = kernel.evaluation(eta, guess)
        assert value == pytest.approx(weights[used] @ loss.value(y[used], eta[used] + level), rel=1e-10)
        expected = weights[used] * loss.gradient(y[used], eta[used] + level)
        np.testing.assert_allclose(gradient[used], expected, atol=1e-12)
        assert abs(gradient.sum()) < 1e-11 if intercept else level == 0


@pytest.mark.filterwarnings("ignore:.*because the grid ends")
@every_model
@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_weights_equal_repeated_rows(name, option):
    data, fit = example(name, lambdas=[0.2, 0.1, 0.03, 0.01], folds="fold")
    data["times"] = 1 + np.arange(ROWS) % 3
    data["fold"] = np.arange(ROWS) % 4
    if option in kind_of(name).refuses:
        with pytest.raises(ValueError, match="does not support"):
            fit(data, **{option: "times"})
        return
    if "status" in data:  # Efron's rule tells a heavy event from tied ones
        data["times"] = data["times"].where((data["status"] == 0) | (option == "freq_weights"), 1)
    short = fit(data, **{option: "times"})
    long = fit(data.loc[data.index.repeat(data["times"])])
    assert_frame_equal(short.path.coefs, long.path.coefs, atol=1e-7)
    assert_series_equal(short.cv["mean"], long.cv["mean"], rtol=1e-7)


@every_model
def test_a_whole_analysis_survives_saving(name, tmp_path):
    data, fit = example(name, folds=4)
    found = fit(data)
    found.save(tmp_path / "fit", data=True)
    loaded = ncreg.load(tmp_path / "fit")
    assert {"x0", "x1"} <= set(loaded.support)
    assert str(loaded.summary()) == str(found.summary())
    assert_frame_equal(loaded.glance(), found.glance())
    assert_frame_equal(pd.DataFrame(loaded.resid), pd.DataFrame(found.resid), check_index_type=False)
    for kind in kind_of(name).types:
        assert_frame_equal(pd.DataFrame(loaded.predict(data, kind)), pd.DataFrame(found.predict(data, kind)))
    if "infer()" not in kind_of(name).refuses:
        assert_frame_equal(loaded.infer(splits=4), found.infer(splits=4))
        assert_frame_equal(loaded.mfdr(), found.mfdr())


@row_families
@pytest.mark.parametrize("formula", ["y ~ x0 + x1 + x2", "y ~ x0 + x1 + x2 + offset(shift)"])
def test_a_dask_frame_gives_the_fit_of_memory(name, formula):
    data, _ = example(name)
    options = {"family": name, "penalty": "lasso", "folds": 3, "control": PRECISE}
    with dask.config.set(scheduler="sync"):
        far = ncreg.fit(formula, dd.from_pandas(data, npartitions=3), **options)
        near = ncreg.fit(formula, data, **options)
        assert_series_equal(far.params, near.params, atol=1e-6)
        assert_frame_equal(far.cv[:15], near.cv[:15], rtol=1e-6)


class InverseGaussianLoss(RowLoss):
    """Its second derivative is negative where the mean is above twice the response."""

    link = LOG

    def value(self, y, eta):
        return (y * np.exp(-eta) - 1) ** 2 / (2 * y)

    def gradient(self, y, eta):
        return (1 - y * np.exp(-eta)) * np.exp(-eta)

    def hessian(self, y, eta):
        return (2 * y * np.exp(-eta) - 1) * np.exp(-eta)


class InverseGaussian(FAMILIES["gamma"]):
    row_loss = InverseGaussianLoss()


def test_a_loss_whose_rows_can_curve_downwards_runs_on_a_dask_frame():
    data, fit = example("gamma", family=InverseGaussian(), penalty="lasso", lam=0.05)
    with dask.config.set(scheduler="synchronous"):
        assert_series_equal(fit(dd.from_pandas(data, 2)).params, fit(data).params, atol=1e-6)
