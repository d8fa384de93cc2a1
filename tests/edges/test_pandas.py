"""Labels in different orders, and integers that JAX cannot hold."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparsityCV, sparsity_path
from ipbc_jax.operators import Gram

NAMES = list("fbdace")
DEVIATIONS = np.array([0.20, 0.18, 0.10, 0.04, 0.35, 0.15])
MEANS = pd.Series([0.12, 0.10, 0.07, 0.03, 0.15, 0.09], NAMES)
COV = pd.DataFrame((0.3 + 0.7 * np.eye(6)) * np.outer(DEVIATIONS, DEVIATIONS), NAMES, NAMES)
EQUAL = pd.Series(1 / 6, NAMES)
X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 6)), columns=NAMES)
Y = (X["a"] > 0).astype(int)


def sharpe(w, args):
    return args[0] @ w, jnp.sqrt(w @ args[1] @ w)


def portfolio(means=MEANS, cov=COV, allowed=None, **options):
    return problems.sum_of_ratios(sharpe, allowed or sets.Simplex(), (means, cov), **options)


def test_labels_in_one_order_are_solved(dtype):
    problem = portfolio()
    assert b"pandas." not in pickle.dumps(problem)
    assert ipbc.solve(problem, EQUAL).value == pytest.approx(0.985557, abs=2e-6)


CALLS = {
    r"args\[0\].index and args\[1\].index": lambda flip: portfolio(flip(MEANS)),
    r"args\[1\].columns": lambda flip: portfolio(cov=flip(COV.T).T),
    "constraint.upper": lambda flip: portfolio(allowed=sets.Box(0, flip(MEANS))),
    "constraint.within.upper": lambda flip: portfolio(
        allowed=sets.Sparse(2, within=sets.Box(0, flip(MEANS)))
    ),
    "penalty.weight": lambda flip: portfolio(penalty=ipbc.penalties.L1(flip(MEANS))),
    r"subject_to.*upper": lambda flip: portfolio(
        subject_to=ipbc.Constraint(lambda w, _: w, upper=flip(MEANS))
    ),
    "A_ub.columns and upper": lambda flip: sets.Polyhedron(X, 1.0, lower=0, upper=flip(MEANS)),
    "A_ub.index and b_ub": lambda flip: sets.Polyhedron(X, flip(Y), lower=0),
    r"problem.*args\[0\].* and x0": lambda flip: ipbc.solve(portfolio(), flip(EQUAL)),
    "A.index and B.index": lambda flip: problems.rayleigh_quotient(COV, flip(flip(COV).T)),
    "problem.A.index and x.index": lambda flip: problems.rayleigh_quotient(COV).objective(
        flip(EQUAL)
    ),
    "A.X.columns and x0": lambda flip: ipbc.sparse_eig(Gram(X), k=2, x0=flip(MEANS)),
    "A.X.columns and B": lambda flip: ipbc.sparse_eig(Gram(COV), flip(flip(COV).T), k=2),
    "gains.index and .*noise": lambda flip: problems.energy_efficiency(COV, noise=flip(MEANS)),
    r"inputs\['a'\].* and inputs\['b'\]": lambda flip: ipbc.sweep(
        lambda trial: trial["a"], {"a": MEANS, "b": flip(MEANS)}
    ),
    "X.index and y.index": lambda flip: SparseLDA(2).fit(X, flip(Y)),
    "X.index and y": lambda flip: SparseCCA(2).fit(X, flip(X**3)),
    "X.index and sample_weight": lambda flip: SparseLDA(2).fit(X, Y).score(X, Y, flip(Y + 1)),
    "X.columns and groups": lambda flip: sparsity_path(
        SparsePCA(groups=flip(MEANS)), X, n_nonzero=[1]
    ),
    "X.index and groups": lambda flip: SparsityCV(SparsePCA(), [2]).fit(X, groups=flip(Y)),
}


@pytest.mark.parametrize("names", CALLS)
def test_labels_in_another_order_are_refused_by_name(names):
    with pytest.raises(ValueError, match=f"{names}.* different order"):
        CALLS[names](lambda table: table.iloc[::-1])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2026-01-01", periods=6, tz="UTC"),
        pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]]),
        pd.CategoricalIndex(NAMES),
        pd.Index([1, "b", 2.5, None, "e", "e"]),
        pd.Index([0.0, np.nan, 2.0, 3.0, 4.0, 5.0]),
    ],
)
def test_every_kind_of_label_is_compared(labels):
    lower = pd.Series(0.0, labels)
    sets.Box(lower, pd.Series(1.0, labels.copy(deep=True)))
    with pytest.raises(ValueError, match="order"):
        sets.Box(lower, (lower + 1).iloc[::-1])


def test_other_labels_and_the_rows_of_a_gram_matrix_are_not_compared():
    portfolio(MEANS.reset_index(drop=True))
    problems.rayleigh_quotient(Gram(X), Gram(X.iloc[::-1]))


SEEDS = [20261224, 20261225, 20261227]
TRIALS = pd.DataFrame({"seed": SEEDS, "rate": 0.5})


@pytest.mark.parametrize("table", [TRIALS, [[seed, 0.5] for seed in SEEDS]], ids=["frame", "list"])
def test_a_sweep_gets_large_integers_exactly_or_refuses(table):
    with enable_x64(False):
        with pytest.raises(ValueError, match=r"inputs holds.*float32 cannot hold 20261225"):
            ipbc.sweep(lambda row: row[0], table)
        with pytest.raises(ValueError, match="setting holds"):
            ipbc.grid(setting=table)
        assert ipbc.sweep(lambda row: row["seed"], dict(TRIALS)).tolist() == SEEDS
        assert ipbc.sweep(lambda row: row[0], TRIALS.astype(float)).tolist()[0] == SEEDS[0]
    assert ipbc.sweep(lambda row: row[0], table).tolist() == SEEDS


@pytest.mark.parametrize("table", [TRIALS.assign(flag=True), TRIALS.convert_dtypes()])
def test_a_frame_that_is_no_array_of_numbers_is_refused_with_a_cure(table):
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        ipbc.sweep(lambda row: row[0], table)
    assert ipbc.sweep(lambda row: row["seed"], dict(table)).tolist() == SEEDS


@pytest.mark.slow
@pytest.mark.parametrize("level", [4 * 10**12, np.int64(4 * 10**12), pd.Series([4 * 10**12])])
def test_an_amount_too_large_for_int32_does_not_wrap(level):
    with enable_x64(False):
        problem = problems.sum_of_ratios(lambda x, c: (x, c + x**2), sets.Box(0, 1e7), level)
        assert ipbc.solve(problem, [1e6]).x[0] == pytest.approx(2e6, rel=1e-3)


def test_priors_in_another_order_than_the_classes_are_refused():
    with pytest.raises(ValueError, match=r"classes_ and priors\.index.*order"):
        SparseLDA(2, priors=pd.Series([0.2, 0.8], [1, 0])).fit(X, Y)
    lda = SparseLDA(2, priors=pd.Series([0.2, 0.8], [0, 1])).fit(X, Y)
    np.testing.assert_allclose(lda.priors_, [0.2, 0.8])


def test_a_fold_that_cannot_be_scored_is_named():
    with pytest.raises(ValueError, match=r"(?i)fold"), pytest.warns(UserWarning, match="least"):
        SparsityCV(SparseLDA(), [2], scoring="neg_log_loss").fit(X, np.r_[2, Y[1:]])
