"""Threads, Ctrl-C, progress and imports."""

import ast
import os
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import ncreg
from ncreg.compiled import Routine, run
from ncreg.data.dense import inner_products
from ncreg.parallel import _runtime, running


def python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def same(first, second):
    pd.testing.assert_frame_equal(first.path.coefs, second.path.coefs, check_exact=True)
    pd.testing.assert_frame_equal(first.cv, second.cv, check_exact=True)


@pytest.mark.parametrize(("n", "p", "family"), [(700, 3000, "gaussian"), (9000, 20, "gaussian"), (300, 50, "poisson")])
def test_the_number_of_threads_changes_nothing(n, p, family):
    data = ncreg.simulate(n=n, p=p, signals=3, size=0.5, family=family)[0]
    same(*(ncreg.fit("y ~ .", data, family=family, folds=3, n_jobs=count) for count in (1, 3)))


def test_fits_on_several_threads_at_once():
    def fit(seed):
        family = ["gaussian", "binomial", "poisson"][seed % 3]
        data = ncreg.simulate(n=150, p=40, signals=3, size=0.5, family=family, seed=seed)[0]
        return ncreg.fit("y ~ .", data, family=family, folds=3)

    alone, blas = [fit(seed) for seed in range(6)], threadpool_info()
    with ThreadPoolExecutor(6) as pool:
        for first, second in zip(alone, pool.map(fit, range(6)), strict=True):
            same(first, second)
    assert threadpool_info() == blas


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_a_fit_and_its_threads():
    child = python("""
        import os, signal, threading, ncreg
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = ncreg.simulate(n=2000, p=300, signals=50, size=0.2, family="binomial")[0]
        ncreg.fit("y ~ .", data, family="binomial", lam=0.05)
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        ncreg.fit("y ~ .", data, family="binomial", folds=2000)
    """)
    try:
        assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        assert child.returncode == -signal.SIGINT
    finally:
        child.kill()


def test_progress_shows_only_when_wanted(capsys):
    data = ncreg.simulate(n=50, p=5, signals=1)[0]
    ncreg.fit("y ~ .", data)
    assert capsys.readouterr() == ("", "")
    ncreg.fit("y ~ .", data, progress=True)
    assert "cross-validation" in capsys.readouterr().err


def test_a_fit_and_its_summary_import_nothing_heavy():
    child = python("""
        import sys, ncreg
        str(ncreg.fit("y ~ .", ncreg.simulate(n=50, p=5, signals=1)[0]).summary())
        print([name for name in ("statsmodels", "matplotlib", "sklearn", "dask") if name in sys.modules])
    """)
    assert child.communicate() == ("[]\n", "")


def test_import_works_without_a_cache_folder():
    child = python("""
        from numba.core import caching
        caching.CacheImpl._locator_classes = []  # as when no folder is writable
        import numpy as np
        from ncreg.data.dense import Dense
        print(Dense.copy_of([np.array([[1.0], [3.0]])], 2, True).shift)
    """)
    assert child.communicate() == ("[2.]\n", "")


def test_threads_default_to_all_cores_and_follow_joblibs_setting():
    def threads(n_jobs=None):
        with running(n_jobs, False):
            return _runtime.get().threads

    assert threads() == threads(-1) == joblib.cpu_count()
    with joblib.parallel_config(n_jobs=3):
        assert (threads(), threads(5)) == (3, 5)


SMALL = """
    import ncreg, numpy as np, threading, time
    X = np.random.default_rng(0).normal(size=(400, 300))
    y = X[:, 0] + X[:, 9] ** 2
"""


def test_an_analysis_in_a_thread_that_outlives_the_script():
    child = python(
        SMALL
        + """
    def late():
        threading.main_thread().join()
        fit = ncreg.fit_xy(X, y, n_jobs=2)
        print(fit.nobs, len(fit.infer(splits=2)), fit.refit().nobs)
    threading.Thread(target=late).start()
    """
    )
    assert child.communicate() == ("400 300 400.0\n", "")


def test_blas_is_restored_when_the_first_fit_in_is_not_the_last_out():
    before = threadpool_info()
    inside = threading.Event()
    leave = threading.Event()

    def second():
        with running(1, False):
            inside.set()
            leave.wait()

    other = threading.Thread(target=second)
    with running(1, False):
        other.start()
        inside.wait()
    held = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    leave.set()
    other.join()
    assert held == {1}
    assert threadpool_info() == before


def _threads_in_a_worker():
    with running(None, False):
        return _runtime.get().threads


@pytest.mark.parametrize(("backend", "allowed"), [("threading", 1), ("loky", 1), ("loky", 2)])
def test_a_joblib_worker_keeps_to_its_share_of_threads(backend, allowed):
    limit = {"inner_max_num_threads": allowed} if backend == "loky" else {}
    with joblib.parallel_config(backend, **limit):
        found = joblib.Parallel(2)(joblib.delayed(_threads_in_a_worker)() for _ in range(2))
    assert found == [min(allowed, joblib.cpu_count())] * 2


def test_every_kernel_runs_with_the_compiler_switched_off():
    code = """
    import ncreg, numpy as np
    from ncreg.data.sketch import Sketch
    from ncreg.losses import kendall
    for family in ("gaussian", "binomial", "poisson", "cox", "elliptical"):
        data = ncreg.simulate(60, 40, [1], family=family)[0]
        fit = ncreg.fit(("Surv(time, status)" if family == "cox" else "y") + " ~ .", data, family=family, lam=0.3)
        print(f"{fit.params.abs().sum():.4f} {fit.glance()['explained'].item():.4f}")
    X = np.random.default_rng(0).normal(size=(5, 70))
    sketch = Sketch(5, 70)
    sketch.fill(X, slice(0, 5))
    print(sketch.inner(X[:1], np.ones(5), np.ones(1))[0].round(2))
    kendall.PACKED_ROWS = 0
    print(kendall.Kendall(X).tau(np.arange(2), np.arange(5)).round(4))
    """
    interpreted = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert interpreted.communicate() == python(code).communicate()
    assert interpreted.returncode == 0


def test_messages_encode_in_a_windows_code_page():
    """Plots are drawn and not printed, and the patterns that recognise misread numbers are not shown."""
    for file in Path(ncreg.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        if not file.stem.endswith("plots") and file.parent.name != "diagnosis":
            assert "".join(texts).encode("cp1252", "ignore").decode("cp1252") == "".join(texts), file


def test_a_kernel_runs_compiled_and_python_routines_and_passes_on_their_errors():
    def interrupt():
        raise KeyboardInterrupt

    run_compiled = numba.njit(lambda handle: run(handle), nogil=True)
    products = np.zeros(1)
    calls = []
    by_kernel = Routine(inner_products, np.array([[1.0, 2], [3, 4]]), np.array([1]), np.array([10.0, 1]), products)
    in_python = Routine(lambda: calls.append(products[0]))
    for handle in (in_python.handle, by_kernel.handle, in_python.handle):
        run_compiled(handle)
    assert calls == [0, 34]
    failing = Routine(interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_compiled(failing.handle)


def test_precompile_leaves_no_kernel_to_compile():
    code = """
    import gc, ncreg, numba
    ncreg.precompile()
    functions = [f for f in gc.get_objects() if isinstance(f, numba.core.dispatcher.Dispatcher)]
    kernels = [f for f in functions if f.__module__.startswith("ncreg") and "nogil" in f.targetoptions]
    print(len(kernels) > 30, [f.__name__ for f in kernels if not f.signatures])
    """
    assert python(code).communicate() == ("True []\n", "")
