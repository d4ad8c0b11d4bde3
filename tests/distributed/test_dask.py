"""The same call on a Dask frame, or with joblib's Dask backend, gives the fit that memory gives."""

import os
import signal
import warnings
from collections import Counter

import cloudpickle
import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import expit
from stationarity import worst_omega

import ncreg
from ncreg.selection.training_data import InMemoryData

FAMILIES = ["gaussian", "binomial", "poisson"]
QUICK = {"folds": 3, "control": ncreg.Control(eta=0.8)}


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(processes=True, **options) as workers,
        Client(workers) as client,
    ):
        yield client


@pytest.fixture
def client(cluster):
    with dask.config.set(scheduler="distributed"):
        yield cluster


@pytest.fixture(autouse=True)
def _in_this_process():
    """Unless a test asks for the cluster."""
    with dask.config.set(scheduler="sync"):
        yield


def draw(family="gaussian", n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)) + 0.5 * rng.normal(size=(n, 1))).add_prefix("x")
    data["g"] = rng.choice(list("abc"), n)
    eta = 0.7 * data["x0"] - 0.5 * data["x1"] + 0.6 * (data["g"] == "b")
    noise = {"gaussian": rng.normal, "binomial": lambda eta: rng.binomial(1, expit(eta))}
    return data.assign(y=noise.get(family, lambda eta: rng.poisson(np.exp(eta)))(eta))


def cut(data, *ends, read=lambda part, k: part):
    """Partitions that end at these rows."""
    bounds = [0, *(ends or [len(data) // 3, 2 * len(data) // 3]), len(data)]
    parts = [dask.delayed(read)(data.iloc[bounds[k] : bounds[k + 1]], k) for k in range(len(bounds) - 1)]
    return dd.from_delayed(parts, meta=data.iloc[:0], verify_meta=False)


def counting(data):
    """A frame, and how often each of its partitions has been read."""
    reads = Counter()
    return cut(data, read=lambda part, k: reads.update([k]) or part), reads


def assert_same(fit, expected, cv=True):
    assert (fit.nobs, fit.support) == (expected.nobs, expected.support)
    assert fit.lam == pytest.approx(expected.lam, rel=1e-8)
    assert_series_equal(fit.params, expected.params, rtol=1e-5, atol=1e-6)
    assert_frame_equal(fit.path.coefs, expected.path.coefs, rtol=1e-5, atol=1e-5)
    assert_series_equal(fit.path.table["hbic"], expected.path.table["hbic"], rtol=1e-5, atol=1e-6)
    assert fit.path.table["converged"].all()
    if cv:
        assert_frame_equal(fit.cv, expected.cv, rtol=1e-5)


# On two worker processes


@pytest.mark.parametrize("family", FAMILIES)
def test_cluster_matches_memory_on_awkward_partitions(client, family):
    """One is empty, one has only incomplete rows, and one alone has the level that sorts first."""
    data, rng = draw(family), np.random.default_rng(1)
    data = data.assign(w=rng.uniform(0.5, 2, 600), t=rng.uniform(1, 2, 600))
    data.loc[540:, "g"], data.loc[200:209, "x3"], data.loc[::50, "w"] = "Only", np.nan, 0.0
    formula, options = "y ~ . + offset(log(t))", {"family": family, "weights": "w", **QUICK}
    fit = ncreg.fit(formula, cut(data, 200, 200, 210, 500), **options)
    assert "g[T.a]" in fit.params
    assert_same(fit, ncreg.fit(formula, data, **options))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_jobs_run_on_the_workers_with_the_data_sent_once(client, monkeypatch, family):
    data, sent = draw(family), []
    options = {"family": family, "gamma": [12, 20], **QUICK}
    expected = ncreg.fit("y ~ .", data, **options)
    calls = [lambda fit: ncreg.fit("y ~ .", data, **options).cv, lambda fit: fit.stability(pairs=4)]
    monkeypatch.setattr(InMemoryData, "__getstate__", lambda rows: sent.append(1) or vars(rows), raising=False)
    for call in [*calls, lambda fit: fit.infer(splits=4)]:
        sent.clear()
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        with joblib.parallel_config(backend="dask", client=client):
            result = call(expected)
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(sent) == 1
        assert sum(after.values()) > sum(before.values())
        assert_frame_equal(result, call(expected))


def test_a_validation_runs_on_the_workers(client):
    fit = ncreg.fit("y ~ .", draw("gaussian"), **QUICK)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with joblib.parallel_config(backend="dask", client=client):
        table = fit.validate(folds=2, repeats=2).table
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(after.values()) > sum(before.values())
    assert_frame_equal(table, fit.validate(folds=2, repeats=2).table)


def test_parquet_fit_predicts_reports_and_saves(client, tmp_path):
    data = draw()
    dd.from_pandas(data, 3).to_parquet(tmp_path / "rows")
    frame = dd.read_parquet(tmp_path / "rows")
    fit, expected = ncreg.fit("y ~ .", frame), ncreg.fit("y ~ .", data)
    assert_same(fit, expected)
    assert_same(fit.select("cv1se"), expected.select("cv1se"))
    assert_frame_equal(fit.tidy(), expected.tidy())
    assert_series_equal(fit.predict(frame).compute(), expected.fittedvalues, check_index=False)
    assert all(term in str(fit.summary()) for term in ["600", *fit.support])
    for kind in ("path", "cv", "criterion", "coef"):
        assert fit.plot(kind).has_data()
    fit.save(tmp_path / "fit.ncreg")
    loaded = ncreg.load(tmp_path / "fit.ncreg")
    assert str(loaded.summary()) == str(fit.summary())
    assert_series_equal(loaded.predict(data), expected.fittedvalues)


def test_a_workers_error_reaches_the_caller(client):
    data = draw()
    data.loc[450, "x2"] = np.inf
    with pytest.raises(ncreg.DataError, match="'x2' is inf in row 450") as caught:
        ncreg.fit("y ~ .", cut(data))
    assert "partition 2" in caught.value.__notes__[0]


def test_a_worker_killed_during_the_fit_changes_nothing(client, tmp_path):
    data, caller, log = draw("poisson"), os.getpid(), tmp_path / "reads"

    def read(part, k):
        if k == 2 and os.getpid() != caller:
            with open(log, "a") as file:
                print(os.getpid(), file=file)
            if len(log.read_text().split()) == 4:  # among the Newton steps
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    fit = ncreg.fit("y ~ .", cut(data, read=read), family="poisson", **QUICK)
    readers = log.read_text().split()
    assert len(readers) > 4 and readers[3] not in readers[4:]
    assert_same(fit, ncreg.fit("y ~ .", data, family="poisson", **QUICK))
    client.wait_for_workers(2, timeout=120)


# Passes, and what comes back from them


def test_least_squares_takes_a_scan_and_one_pass():
    frame, reads = counting(draw())
    fit = ncreg.fit("y ~ .", frame, gamma=[3, 6])
    str(fit.summary()), fit.select("hbic").at(0.123).tidy(), fit.plot("path")
    assert reads == {0: 2, 1: 2, 2: 2}
    assert fit.cv["se"].gt(0).all() and "(SE " in str(fit.summary())
    assert reads == {0: 3, 1: 3, 2: 3}


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_likelihood_takes_few_passes_on_the_default_grid(family):
    data = draw(family, n=2000)
    frame, reads = counting(data)
    fit = ncreg.fit("y ~ .", frame, family=family, folds=3)
    str(fit.summary())
    assert reads[0] <= 14
    assert_same(fit, ncreg.fit("y ~ .", data, family=family, folds=3))
    reads.clear()
    unpenalised = ncreg.fit("y ~ x0 + x1", frame, family=family, lam=0)
    assert reads[0] <= 10
    model = {"binomial": sm.Logit, "poisson": sm.Poisson}[family](data["y"], sm.add_constant(data[["x0", "x1"]]))
    np.testing.assert_allclose(unpenalised.params, model.fit(disp=0).params, rtol=1e-7)
    assert unpenalised.cv["lam"].iloc[-1] == 0


def test_what_reaches_the_client_does_not_grow_with_the_rows():
    def received(n):
        sizes = []

        def scheduler(graph, keys, **options):
            result = dask.get(graph, keys, **options)
            sizes.append(len(cloudpickle.dumps(result)))
            return result

        with dask.config.set(scheduler=scheduler):
            ncreg.fit("y ~ .", cut(draw("poisson", n)), family="poisson", lambdas=[0.1, 0.095], folds=2)
        return max(sizes)

    assert received(30_000) < 1.1 * received(300)


def test_prediction_is_lazy():
    data = draw("binomial").assign(y=lambda data: np.where(data["y"], "yes", "no"))
    fit = ncreg.fit("y ~ .", data, family="binomial", lam=0.02)
    data.loc[3, "x0"] = np.nan
    for kind in ("response", "link", "class"):
        frame, reads = counting(data.drop(columns="y"))
        lazy = fit.predict(frame, kind)
        assert isinstance(lazy, dd.Series) and not reads
        assert_series_equal(lazy.compute(), fit.predict(data, kind), check_dtype=False)
    assert len(fit.predict(cut(data, 0, 300)).compute()) == 600


def test_rows_that_change_between_passes_are_refused():
    reads = Counter()
    frame = cut(draw(), read=lambda part, k: reads.update([k]) or part[reads[k] :])
    with pytest.raises(ncreg.DataError, match="have changed"):
        ncreg.fit("y ~ .", frame)


# Formulas and options


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ bs(x0, knots=[-0.5, 0.5]) + scale(x1) + center(x2) + poly(x3, 2, raw=True)",
        "y ~ C(g, levels=['c', 'a', 'b']) * x1 + I(x0 > 0)",
        "y ~ 0 + g + x0",
        "y ~ I(x0 * 1e-12) + I(x1 + 1e6)",
        "y ~ 1",
    ],
)
def test_formulas_on_sorted_rows(formula):
    data = draw().sort_values(["g", "x0"])
    assert_same(ncreg.fit(formula, cut(data, 1, 100, 350), **QUICK), ncreg.fit(formula, data, **QUICK))


class Logarithmic(ncreg.Penalty):
    def concave(self, t, lam):
        return 3 * lam**2 * np.log1p(t / (3 * lam)) - lam * t

    def concave_slope(self, t, lam):
        return -lam * t / (3 * lam + t)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ .", {"family": "poisson", "groups": "terms", "unpenalized": ["x4"], "alpha": 0.8}),
        ("y ~ .", {"family": "poisson", "penalty": "lasso", "standardize": False, "offset": "x4"}),
        ("y ~ .", {"family": "poisson", "gamma": [5, 10], "folds": "k", "lambdas": [0.3, 0.05, 0.01]}),
        ("y ~ 0 + x0 + x1 + g", {"family": "poisson", "penalty": "scad", "penalty_factor": {"x0": 2}}),
        ("y ~ .", {"family": "poisson", "penalty": Logarithmic(), "lambdas": [0.3, 0.2, 0.1]}),
        ("y ~ 1 + offset(x0)", {"family": "poisson"}),
        ("cbind(y, k) ~ .", {"family": "binomial"}),
        ("label ~ x0 + x1 + g", {"family": "binomial"}),
        ("label ~ x0 + x1", {"family": ncreg.Binomial(radius=0.8), "lambdas": [0.2, 0.17, 0.15]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The chosen lambda is the last one available, because the grid ends")
def test_options_of_likelihoods(formula, options):
    data = draw("poisson").assign(k=np.arange(600) % 3)
    if "label" in formula:  # sorted, so that a partition has one class only
        data = data.assign(label=pd.Categorical(np.where(data["y"] > 1, "high", "low"), ["low", "high"]))
        data = data.sort_values("label")
    fit, expected = (ncreg.fit(formula, rows, **QUICK | options) for rows in (cut(data), data))
    assert_same(fit, expected)
    assert_series_equal(fit.at(0.16).params, expected.at(0.16).params, atol=1e-5)


def test_many_columns_borrow_their_hessians():
    data, truth = ncreg.simulate(n=1500, p=150, signals=4, family="binomial")
    fit = ncreg.fit("y ~ .", cut(data), family="binomial", select="hbic", control=ncreg.Control(eta=0.9))
    omega = worst_omega(data[truth.index], data["y"], fit.path.coefs, fit.path.lambdas, "binomial", "mcp", fit.gamma)
    assert omega <= 1e-6


# Vanishing curvature


@pytest.mark.parametrize(("family", "level", "value"), [("poisson", "c", 0), ("poisson", "a", 0), ("binomial", "c", 1)])
def test_a_level_with_one_outcome(family, level, value):
    data = draw(family)
    data.loc[data["g"] == level, "y"] = value
    with pytest.warns(ncreg.ConvergenceWarning, match=r"separable by .*g\[T.c\]"):
        fit = ncreg.fit("y ~ .", cut(data), family=family, **QUICK)
    X = pd.get_dummies(data.drop(columns="y"), drop_first=True)
    assert worst_omega(X, data["y"], fit.path.coefs, fit.path.lambdas, family, "mcp", fit.gamma) <= 1e-6
    np.testing.assert_allclose(fit.predict(data[data["g"] == level]), value, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*the classes are separable")
def test_separable_classes_keep_the_sound_stages():
    data = draw().assign(y=lambda data: data["x0"] + data["x1"] > 0)
    with pytest.warns(ncreg.ConvergenceWarning, match="separable"):
        fit = ncreg.fit("y ~ .", cut(data), family="binomial", **QUICK)
    assert_same(fit, ncreg.fit("y ~ .", data, family="binomial", **QUICK), cv=False)
    with pytest.raises(ncreg.DataError, match=r"unpenalised terms alone.*separable"):
        ncreg.fit("y ~ .", cut(data), family="binomial", unpenalized=["x0", "x1"])


def test_a_huge_offset_moves_only_the_intercept():
    data = draw("poisson").assign(t=900.0)
    plain, moved = (ncreg.fit(f"y ~ x0{more}", cut(data), family="poisson", lam=0.1) for more in ("", " + offset(t)"))
    np.testing.assert_allclose(plain.params - moved.params, [900, 0], atol=1e-6)


def test_a_rare_level_with_huge_counts():
    data = draw("poisson")
    data.loc[:3, ["g", "y"]] = "rare", 100_000
    fit, expected = (ncreg.fit("y ~ .", rows, family="poisson", lam=0.1) for rows in (cut(data), data))
    X = pd.get_dummies(data.drop(columns="y"), drop_first=True)
    assert worst_omega(X, data["y"], fit.path.coefs, fit.path.lambdas, "poisson", "mcp", fit.gamma) <= 1e-6
    assert_series_equal(fit.params, expected.params, atol=1e-6)


# Refusals and messages


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ poly(x0, 2)", {}, r"poly\(\)"),
        ("y ~ bs(x0, df=5)", {}, r"bs\(\)"),
        ("y ~ cr(x0, df=4)", {}, r"cr\(\)"),
        ("Surv(x0, y) ~ x1", {"family": "cox"}, "cox"),
        ("y ~ x0", {"family": "elliptical"}, "elliptical"),
        ("y ~ x0", {"family": "poisson", "method": "proximal"}, "proximal"),
        ("y ~ x0", {"weights": np.ones(600)}, "weights must be the name of a column"),
    ],
)
def test_what_needs_all_rows_is_refused_before_any_is_read(formula, options, name):
    frame, reads = counting(draw())
    with pytest.raises(ncreg.DataError, match=name):
        ncreg.fit(formula, frame, **options)
    assert not reads


def test_methods_that_need_the_rows_are_refused(tmp_path):
    frame, reads = counting(draw())
    fit = ncreg.fit("y ~ .", frame, select="hbic")
    methods = fit.refit, fit.mfdr, fit.stability, fit.infer, fit.predict, lambda: fit.resid
    for method in [*methods, lambda: fit.plot("residuals"), lambda: fit.save(tmp_path / "fit", data=True)]:
        with pytest.raises(ncreg.DataError, match="Dask frame"):
            method()
    assert reads[0] == 2
    with pytest.raises(ncreg.DataError, match="depends on the other rows"):
        ncreg.fit("y ~ I(x0 - x0.mean())", frame)


def put(column, row, value):
    return lambda data: data.assign(**{column: data[column].where(data.index != row, value)})


MISREAD = {
    "decimal commas": lambda data: data.assign(x1=data["x1"].round(2).astype(str).str.replace(".", ",")),
    "dates": lambda data: data.assign(day=pd.date_range("2020", periods=600).strftime("%d/%m/%y")),
    "is inf": put("x1", 500, np.inf),
    "-999": put("x1", 500, -999),
    "is empty": lambda data: data.assign(blank=np.nan),
    "identifier": lambda data: data.assign(id=[f"row {k}" for k in data.index]),
    "differ only by case": put("g", 500, "A "),
    "equals the response": lambda data: data.assign(again=data["y"]),
    "labelled 'Total'": put("g", 599, "Total"),
    "sum of the others": lambda data: put("y", 599, data["y"][:599].sum())(data),
    "Unnamed": lambda data: data.assign(**{"Unnamed: 0": data.index}),
    "rows are complete": lambda data: data.assign(x1=data["x1"].where(data.index > 400)),
    "is constant": lambda data: data.assign(y=1.0),
    "0 rows": lambda data: data[:0],
    "title": lambda data: data.astype(str).shift(1).fillna({"y": "y"}).set_axis(list("abcdefg"), axis=1),
}


@pytest.mark.parametrize("fault", MISREAD)
def test_misread_columns_get_the_messages_of_memory(fault):
    def message(data):
        with warnings.catch_warnings(), pytest.raises((ncreg.DataError, ncreg.DataWarning), match=fault) as caught:
            warnings.simplefilter("error", ncreg.DataWarning)
            ncreg.fit("y ~ .", data, lam=1)
        return caught.type, str(caught.value)

    data = MISREAD[fault](draw("poisson"))
    assert message(cut(data)) == message(data)


def test_a_third_class_in_another_partition():
    with pytest.raises(ncreg.DataError, match="needs two classes, but 'y' has 3: 0, 1, 2"):
        ncreg.fit("y ~ .", cut(draw().assign(y=np.arange(600) // 200)), family="binomial")


def test_text_late_in_a_file(tmp_path):
    put("x1", 590, "n.a.")(draw().astype({"x1": object})).to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(ncreg.DataError, match=r"'x1'.*na_values=\['n.a.'\]"):
        ncreg.fit("y ~ .", dd.read_csv(tmp_path / "rows.csv", blocksize=20_000, sample=5000))


def test_an_identifier_is_not_collected():
    data = draw(n=45_000).assign(id=lambda data: "row " + data.index.astype(str))
    with pytest.raises(ncreg.DataError, match="'id' has over 20,000 levels"):
        ncreg.fit("y ~ .", cut(data))


def test_a_reference_level_without_events_is_named_at_lambda_zero():
    data, _ = ncreg.simulate(200, 4, 2, family="poisson", size=0.7, seed=51)
    data["g"] = np.resize(list("abcd"), 200)
    data.loc[data["g"] == "a", "y"] = 0
    with pytest.warns(ncreg.ConvergenceWarning, match=r"separable by 'g\[T.b\]', 'g\[T.c\]', 'g\[T.d\]'"):
        ncreg.fit("y ~ .", dd.from_pandas(data, npartitions=2), family="poisson", lam=0)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_merged_frame_gives_the_same_fit_each_time(family):
    data = draw(family, n=2000).assign(key=np.arange(2000))
    left = dd.from_pandas(data[["key", "y", "g"]], npartitions=3)
    right = dd.from_pandas(data.drop(columns=["y", "g"]).sample(frac=1, random_state=0), npartitions=3, sort=False)
    with dask.config.set(scheduler="threads"):
        merged = left.merge(right, on="key", shuffle_method="disk")
        first, *others = (ncreg.fit("y ~ . - key", merged, family=family, **QUICK) for _ in range(3))
        for other in others:
            assert_frame_equal(other.cv, first.cv, check_exact=True)
        with_key = ncreg.fit("y ~ .", merged, family=family, penalty_factor={"key": np.inf}, **QUICK)
        assert_frame_equal(with_key.cv.head(), first.cv.head(), rtol=1e-4)
    assert_series_equal(
        first.params,
        ncreg.fit("y ~ . - key", data, family=family, **QUICK).at(first.lam).params[first.params.index],
        atol=1e-5,
    )


def test_rows_that_change_their_order_between_passes_are_refused():
    frame = dd.from_pandas(draw(), npartitions=2).map_partitions(lambda part: part.sample(frac=1))
    with pytest.raises(ncreg.DataError, match="have changed since"):
        ncreg.fit("y ~ .", frame, **QUICK)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_trials_and_exposures_are_read_alike_in_every_partition(family):
    data = draw("binomial").assign(n=np.repeat([1, 4, 5], 200))
    data["y"] = np.where(data["n"] > 1, 1 + 2 * data["y"], data["y"]) / data["n"]  # the first partition looks binary
    options = QUICK | {"family": family, "weights": "n", "select": "bic"}
    far = ncreg.fit("y ~ .", dd.from_pandas(data, npartitions=3), **options)
    near = ncreg.fit("y ~ .", data, **options)
    assert_series_equal(far.params, near.params, atol=1e-5)
    assert far.glance()["bic"].item() == pytest.approx(near.glance()["bic"].item())


def test_frequencies_are_refused_with_the_reason():
    with pytest.raises(ncreg.DataError, match="freq_weights cannot be used with a Dask frame"):
        ncreg.fit("y ~ .", dd.from_pandas(draw().assign(n=2), npartitions=2), freq_weights="n")


def test_a_single_precision_constant_is_constant():
    data = draw().assign(total=np.random.default_rng(4).dirichlet([1, 1, 1], 600).astype("float32").sum(axis=1))
    assert ncreg.fit("y ~ .", dd.from_pandas(data, npartitions=3), lam=0).params["total"] == 0
