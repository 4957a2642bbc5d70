"""The back ends that wrap a library: how they say that it is missing, and the rules of cuDSS."""

import dataclasses
import gc
import inspect
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import stand_ins

import pyfns
from pyfns.core.ad import FactorisationError, Pattern, cudss
from pyfns.core.ad.backend import BackendUnavailable, get_backend
from pyfns.core.ad.definite import COLUMNS, Triangle

PAIR, GOOD = Pattern.from_edges(2, [1], [0]), np.array([2.0, 2.0, 1.0])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("cholmod", "sksparse.cholmod", "cholmod"), ("cudss", "nvmath.sparse.advanced", "gpu")],
)
def test_a_missing_library_says_how_to_get_it(name, module, extra, monkeypatch, small_mesh, small_obs):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(cudss, "_session", cudss._Session())
    with pytest.raises(ValueError, match=rf"-m pip install .*\[{extra}\]"):
        pyfns.fit("z ~ 1", small_obs, loc=("x", "y"), mesh=small_mesh, backend=name)


def settle(solver):
    """Wait for what finalisers have handed to the library's thread, and for what that hands on."""
    for _ in range(3):
        gc.collect()
        solver.submit(lambda: None).result()


def test_cudss_plans_once_for_each_live_factor_and_stays_quiet(caplog):
    with stand_ins.cudss() as device:
        solver = get_backend("cudss").analyse(PAIR)
        before = device.plans
        for scale in (1, 2, 3):
            factors = [solver.factor(scale * GOOD), solver.factor(5 * scale * GOOD)]
            np.testing.assert_allclose([f.logdet for f in factors], np.log(3 * np.square([scale, 5 * scale])))
            del factors
            solver.thread.submit(lambda: None).result()
        assert device.plans - before == 2
        assert not caplog.records


def test_cudss_refuses_replaced_pivots_and_frees_the_device():
    with stand_ins.cudss() as device:
        solver = get_backend("cudss").analyse(PAIR)
        with pytest.raises(FactorisationError, match="not positive definite"):
            solver.factor(np.array([1.0, 1e-15, 0.0]))
        assert device.solvers[-1].freed
        thread, factor = solver.thread, solver.factor(GOOD)
        del solver
        cudss._solver.cache_clear()
        settle(thread)
        np.testing.assert_allclose(factor.solve(np.array([3.0, 3.0])), 1)
        del factor
        settle(thread)
        assert all(direct.freed for direct in device.solvers)


def test_cudss_is_refused_if_its_diagonal_means_something_else():
    with stand_ins.cudss(diag_power=2), pytest.raises(BackendUnavailable, match="trial matrix"):
        get_backend("cudss")


@pytest.fixture
def nvmath():
    """The real package, which imports with no GPU."""
    stand_ins.require("nvmath")
    import nvmath.sparse.advanced

    return nvmath.sparse.advanced


def test_the_stand_in_has_the_names_and_signatures_of_nvmath(nvmath):
    def signature(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    pairs = [
        (stand_ins.DirectSolver, nvmath.DirectSolver),
        (stand_ins.FactorizationInfo, nvmath.DirectSolverFactorizationInfo),
    ]
    for ours, theirs in pairs:
        for name, member in vars(ours).items():
            if isinstance(member, property):
                assert isinstance(getattr(theirs, name), property), name
            elif callable(member) and (name == "__init__" or not name.startswith("_")):
                assert signature(member) == signature(getattr(theirs, name)), name
    assert nvmath.DirectSolverPlanConfig.matching_algorithm.fset is not None
    for name in ("MatrixType", "MatrixViewType", "MatchingAlg"):
        for member in getattr(stand_ins, name):
            assert getattr(nvmath, f"DirectSolver{name}")[member.name] == member.value
    for name, default in dataclasses.asdict(stand_ins.DirectSolverOptions()).items():
        assert getattr(nvmath.DirectSolverOptions(), name) == default


def test_nvmath_accepts_our_operands_up_to_the_point_where_it_needs_a_device(nvmath, monkeypatch):
    class Reached(Exception):
        pass

    def device(*_):
        raise Reached

    module = sys.modules[nvmath.DirectSolver.__module__]
    monkeypatch.setattr(module, "_check_cudss_version", lambda: None)
    monkeypatch.setattr(module, "ThreadLocalCudaScopes", device)
    with pytest.raises(Reached):
        cudss.CudssSolver(cudss._Thread(), nvmath, PAIR).factor(GOOD)
    with pytest.raises(TypeError, match="col-major"):
        nvmath.DirectSolver(Triangle(PAIR, sp.csr_array).matrix(GOOD), np.zeros((2, COLUMNS)))


def test_nvmath_can_be_queried_from_our_thread_after_another_imported_it(nvmath):
    def sizes():
        cudss._load()
        return [sys.modules[name]._tls.size_written for name in cudss._THREAD_BOUND]

    for ours, name in zip(cudss._Thread().submit(sizes).result(), cudss._THREAD_BOUND, strict=True):
        assert (ours.shape, ours.dtype) == ((1,), np.uint64), name
        assert "_tls.size_written = np.empty((1,), dtype=np.uint64)" in inspect.getsource(sys.modules[name])
