"""curves= and interactions=: what they find, the objective that they minimise, and how they go with other options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, softmax

import ncreg
from ncreg.design.pieces import RampColumns

BOTH = {"curves": True, "interactions": True}
QUICK = {**BOTH, "folds": 3, "control": ncreg.Control(eta=0.8)}


def draw(n=300, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    data["g"] = rng.choice(list("pqr"), n)
    eta = data.a + np.abs(data.b) + data.c * data.d - 0.8
    return data.assign(y=eta + noise * rng.normal(size=n)), eta.to_numpy(), rng


def shapes(fit):
    return fit.tidy(by="term").set_index("term")["shape"].to_dict()


@pytest.fixture(scope="module")
def fit():
    return ncreg.fit("y ~ .", draw(600)[0], select="cv1se", **QUICK)


def test_absent_straight_curved_and_paired_are_told_apart(fit):
    assert sorted(fit.variables) == list("abcd")
    assert shapes(fit).items() >= {"a": "straight", "b": "curved", "c:d": "interaction"}.items()
    new, eta, _ = draw(seed=1)
    assert np.mean((fit.predict(new) - eta) ** 2) < 0.1
    assert_allclose(fit.predict(draw(600)[0]), fit.fittedvalues, atol=1e-10)


def test_beyond_the_training_rows_the_model_is_a_plane(fit):
    far = pd.DataFrame({name: [10.0, 20, 30, 1e6] for name in "abcde"}).assign(g="p")
    slopes = np.diff(fit.predict(far)) / np.diff(far.a)
    assert_allclose(slopes, fit.params[list("abcde")].sum())


def test_a_gap_or_an_infinity_in_a_paired_variable_is_not_hidden(fit):
    new = draw(2)[0]
    assert np.isnan(fit.predict(new.assign(c=[np.nan, 0.0]))).tolist() == [True, False]
    with pytest.raises(ncreg.DataError, match="inf"):
        fit.predict(new.assign(c=np.inf))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial"])
def test_the_fit_is_stationary_for_the_documented_objective(family):
    """Of the package it uses only the columns and their terms. The constants are those of docs/method.md."""
    data, eta, rng = draw()
    weights = rng.uniform(0.5, 2, len(data))
    classes = (rng.gumbel(size=(len(data), 3)) + np.outer(eta, [-1, 0, 1])).argmax(axis=1)
    responses = {"binomial": rng.random(len(data)) < expit(2 * eta), "poisson": rng.poisson(np.exp(eta / 3))}
    y = (responses | {"gaussian": data.y, "multinomial": classes})[family]
    lam = 0.015
    fit = ncreg.fit("y ~ .", data.assign(y=y), family=family, weights=weights, lam=lam, **QUICK)

    layout = fit._selection.layout
    X = layout.encoder.columns(layout.table(data), np.arange(len(layout.encoder.names)))
    params = fit.params.to_numpy().reshape(X.shape[1] + 1, -1)
    link = params[0] + X @ params[1:]
    means = {"gaussian": link, "binomial": expit(link), "poisson": np.exp(link), "multinomial": softmax(link, axis=1)}
    observed = np.eye(3)[y] if family == "multinomial" else np.asarray(y, float)[:, None]
    w = weights / weights.sum()
    squares = w[:, None] * (X - w @ X) ** 2
    sd = np.sqrt(squares.sum(axis=0))
    gradient = (X.T * w) @ (means[family] - observed) / sd[:, None]
    theta = params[1:] * sd[:, None]
    size = np.linalg.norm(theta, axis=1)

    members = np.array([[name in term.split(":") for term in layout.encoder.terms] for name in "abcdeg"])
    is_pair = members.sum(axis=0) == 2
    is_written = np.arange(len(sd)) < 7
    surcharge = np.where(is_pair, 1.5, 0.6) + 4 * squares.max(axis=0) / sd**2
    factor = members.sum(axis=0) + np.where(is_written, 0, surcharge)
    share = 0.9 - 7 / len(data)
    slope = lam * factor - np.minimum(members @ size / fit.gamma, share * lam) @ members
    moved = size > 0
    assert (moved & is_pair).any() and (moved & ~is_pair & ~is_written).any()
    assert_allclose(gradient[moved], -(slope / np.where(moved, size, 1))[moved, None] * theta[moved], atol=2e-6 * lam)
    is_offered = np.isfinite(fit._selection.model.factor)
    assert (np.linalg.norm(gradient, axis=1) <= slope + 2e-6 * lam)[is_offered].all()


def test_a_fold_never_sees_the_responses_that_it_is_tested_on():
    data, _, rng = draw(120, noise=2)
    folds = np.arange(120) % 3
    changed = data.assign(y=np.where(folds == 0, 5 * data.a * data.e + rng.normal(size=120), data.y))
    fits = [ncreg.fit("y ~ .", rows, folds=folds, lam=0.1, **BOTH) for rows in (data, changed)]
    assert fits[0]._selection.names != fits[1]._selection.names
    assert_allclose(*(fit.cv_predict()[folds == 0] for fit in fits), atol=1e-5)


def test_repeated_rows_units_and_order_change_nothing():
    data, _, rng = draw(120)
    counts = rng.integers(1, 4, len(data))
    options = {"lam": 0.05, **QUICK}
    expected = ncreg.fit("y ~ .", data.loc[data.index.repeat(counts)], **options).predict(data)
    assert_allclose(ncreg.fit("y ~ .", data, freq_weights=counts, **options).predict(data), expected, atol=1e-5)
    other = data.assign(b=1e6 * data.b + 3e7, c=1e-5 * data.c)
    fit = ncreg.fit("y ~ .", other[::-1], freq_weights=counts[::-1], **options)
    assert_allclose(fit.predict(other), expected, atol=1e-5)


def test_a_sparse_matrix_gives_the_fit_of_a_dense_one():
    data, _, _ = draw(150)
    X = data[list("abcde")].clip(lower=0).to_numpy()
    dense, thin = (ncreg.fit_xy(form(X), data.y, lam=0.05, **QUICK) for form in (np.array, sparse.csr_array))
    assert_allclose(thin.predict(sparse.csr_array(X)), dense.predict(X), atol=1e-5)


FAMILIES = ["huber", "quantile", "negbin", "gamma", "tweedie", "quasipoisson", "ordinal", "mgaussian", "cox"]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_curve_and_the_pair(family):
    data, eta, rng = draw(400)
    amount = rng.gamma(8, np.exp(eta / 2) / 8)
    data = data.assign(amount=amount, count=rng.poisson(8 * amount), grade=np.digitize(data.y, [-1, 0, 1]), event=1)
    responses = dict.fromkeys(["negbin", "quasipoisson"], "count") | dict.fromkeys(["gamma", "tweedie"], "amount")
    responses |= {"ordinal": "grade", "mgaussian": "cbind(y, amount)", "cox": "Surv(amount, event)"}
    fit = ncreg.fit(f"{responses.get(family, 'y')} ~ a + b + c + d + e", data, family=family, select="bic", **QUICK)
    assert shapes(fit).items() >= {"b": "curved", "c:d": "interaction"}.items()


def test_only_the_terms_that_are_named_bend_or_pair():
    data, _, _ = draw()
    formula = "y ~ a + b + c + d + g + bs(e, df=4)"

    def added(**options):
        encoder = ncreg.fit(formula, data, lam=0.1, folds=2, **options)._selection.layout.encoder
        return {piece.term for piece in encoder.pieces if isinstance(piece, RampColumns)}

    assert added(curves=["b"], interactions=["c", "d"]) == {"b", "c:d"}
    assert added(curves=True, unpenalized=["a"], penalty_factor={"c": np.inf}) == {"b", "d"}
    assert not any("a" in term.split(":") for term in added(interactions=True, unpenalized=["a"]))
    formula = "y ~ a + c * d"
    assert added(interactions=True) == {"a:c", "a:d"}


def test_a_factor_pairs_with_a_number_among_gaps_clusters_and_an_offset():
    data, _, rng = draw()
    data["y"] = 2 * data.a * (data.g == "q") + 3 * data.e + rng.normal(size=len(data)) / 2
    data.loc[::17, ["a", "b"]] = np.nan
    fit = ncreg.fit("y ~ a + b + g + offset(3 * e)", data, missing="impute", cluster=np.arange(300) // 3, **QUICK)
    assert fit.tidy(by="term").term[0] == "a:g"
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-10)


def test_a_saved_fit_predicts_cross_validates_and_updates(fit, tmp_path):
    data = draw(600)[0]
    fit.save(tmp_path / "fit.ncreg", data=True)
    loaded = ncreg.load(tmp_path / "fit.ncreg")
    assert_allclose(loaded.predict(data), fit.predict(data))
    assert_allclose(loaded.cv_predict(), fit.cv_predict(), atol=1e-5)
    assert_allclose(loaded.update(seed=0).predict(data), fit.predict(data), atol=1e-5)
    straight = ncreg.fit("y ~ .", data, select="cv1se", **(QUICK | dict.fromkeys(BOTH, False)))
    assert_allclose(fit.update(curves=False, interactions=False).params, straight.params, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": ["g"]}, "not a penalised number"),
        ({"curves": ["z"]}, "not a term"),
        ({"curves": 3}, "True, False or a list"),
        ({"interactions": ["a"]}, "at least two"),
        ({"curves": True, "groups": "terms"}, "groups"),
        ({"curves": True, "bounds": (0, None)}, "bounds"),
        ({"interactions": True, "standardize": False}, "standardize"),
        ({"curves": True, "alpha": 0}, "ridge"),
        ({"curves": True, "method": "lla"}, "method"),
        ({"curves": True, "family": "elliptical"}, "not elliptical"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ncreg.fit("y ~ .", draw(50)[0], **options)
