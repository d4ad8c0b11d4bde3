"""Release 0.2.0 wrote the files in `files/format2_terms`, and gave the answers beside them. Neither may be made anew.

Those in `files/format2` cover the families. These cover the kinds of column, term and option that a file can hold.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import words

import ncreg

FOLDER = Path(__file__).parent / "files" / "format2_terms"
FACTS = ["gamma", "lam", "size", "nobs", "deviance", "cv_error", "hbic"]


def hinge(values, at):
    return np.maximum(values - at, 0)


class Log(ncreg.Penalty):
    def concave(self, t, lam):
        return 3 * lam**2 * np.log1p(t / (3 * lam)) - lam * t

    def concave_slope(self, t, lam):
        return -lam * t / (3 * lam + t)


def training_rows():
    rows = pd.read_csv(FOLDER.with_name("format2") / "rows.csv")
    position = np.arange(len(rows))
    return rows.assign(
        at=pd.date_range("2021-01-01", periods=len(rows), freq="7h", tz="America/Chicago"),
        day=pd.to_datetime("2021-01-04") + pd.to_timedelta(position % 3, unit="W"),
        late=rows["when"].where(position % 9 > 0),
        stay=pd.to_timedelta(rows["time"], unit="D"),
        grade=pd.Categorical(rows["g"], ["c", "a", "b"], ordered=True),
        site=[f"s{k}" for k in position % 50],
        code=rows["status"] + 1,
        is_even=position % 2 == 0,
    )


def new_rows(name):
    """The rows to predict, the options of `predict`, and the further options of `score`."""
    rows = training_rows()
    if name == "sparse_matrix":
        return rows[["x", "z", "u"]].to_numpy(), {}, {"y": rows["y"].to_numpy()}
    given = {"given_strata": {"strata": rows["g"]}, "trials": {"offset": rows["u"] / 9}}
    return rows, given.get(name, {}), {}


def numbers(values):
    return np.asarray(values, float).ravel().tolist()


def without_rows(fit, name):
    """What any saved fit can answer."""
    rows, options, score_options = new_rows(name)
    found = {
        "params": numbers(fit.params),
        "standardised": numbers(fit.tidy()["std_estimate"]),
        "path": numbers(fit.path.coefs.abs().sum(axis=1)),
        "facts": numbers(fit.glance()[FACTS]),
        "predictions": numbers(fit.predict(rows, **options))[::13],
        "scores": numbers(fit.score(rows, **options, **score_options)),
    }
    if fit.glance()["family"].item() == "cox":
        found["risks"] = numbers(fit.predict(rows, "risk", **options))[::13]
        found["survival"] = numbers(fit.predict(rows, "survival", times=[0.5, 1], **options))[::13]
    return found


def with_rows(fit):
    """What needs the training rows."""
    return {
        "residuals": numbers(fit.resid)[::13],
        "params at a lower lambda": numbers(fit.at(0.95 * fit.lam).params),
        "params of an update": numbers(fit.update(penalty="lasso", lam=fit.lam).params),
    }


def labels(fit):
    return {"columns": list(fit.params.index), "support": fit.support}


@pytest.fixture(scope="module")
def answers():
    return json.loads((FOLDER / "answers.json").read_text())


def opened(path):
    return ncreg.load(path, functions={"hinge": hinge, "Log": Log()})


def assert_agree(found, stored, tolerance):
    for key, value in found.items():
        assert value == pytest.approx(stored[key], rel=tolerance, abs=tolerance, nan_ok=True), key


def test_no_file_is_missing(answers):
    assert sorted(answers) == sorted(path.stem for path in FOLDER.glob("*.ncreg"))


@pytest.mark.filterwarnings("ignore:The scores leave out 30 rows")
@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ncreg")))
def test_a_fit_opens_whole_and_can_be_saved_again(name, answers, tmp_path):
    stored = answers[name]
    has_rows = "residuals" in stored
    old = opened(FOLDER / f"{name}.ncreg")
    old.save(tmp_path / "again", data=has_rows)
    again = opened(tmp_path / "again")
    for fit in (old, again):
        assert labels(fit) == stored["labels"]
        assert_agree(without_rows(fit, name), stored, 1e-9)
        said = f"{fit.glance()['family'].item()} {words(fit.summary())}"  # A family without settings has no line.
        assert all(phrase in said for phrase in stored["phrases"])
    if has_rows:
        assert list(map(str, again.resid.index[:3])) == stored["index"]
        assert_agree(with_rows(again), stored, 1e-4)  # These are solved again, to the solver's tolerance.
