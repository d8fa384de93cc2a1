"""Sample weights against repeated rows, NumPy's weighted covariance and `GridSearchCV`."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneGroupOut

from ipbc_jax.estimators import SparseLDA, SparseSIR, SparsityCV, sparsity_path
from tests.estimators.cases import KINDS, D, K, N, best_ratio, case, shrunk, table

each_kind = pytest.mark.parametrize("kind", KINDS)
# They add up to less than 64, so that the repeated rows share a compilation.
WHOLE = np.random.default_rng(0).permutation(np.resize([0, 0, 0, 0, 0, 1, 1, 1, 2, 5], N))
FRACTIONS = np.random.default_rng(1).uniform(0.05, 1, N)


def repeated(*tables, weights=WHOLE):
    return [None if rows is None else np.repeat(rows, weights, axis=0) for rows in tables]


def assert_same_fit(model, other, atol=1e-9):
    for name, value in vars(other).items():
        if name.endswith("_") and np.asarray(value).dtype.kind == "f":
            assert_allclose(getattr(model, name), value, atol=atol, err_msg=name)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.exhaustive("csr_array-pca", "asarray-cca")
def test_whole_weights_are_repeated_rows(kind, stored):
    model, X, y = case(kind)
    X = (X - np.linspace(-2, 3, D)).clip(min=0)  # some columns are mostly zero
    X[WHOLE == 0] *= 1e200
    expected = clone(model).fit(*repeated(X, y))
    assert_same_fit(model.fit(stored(X), y, sample_weight=WHOLE), expected)
    _, X, y = case(kind, seed=1)
    assert_allclose(model.score(stored(X), y, WHOLE), expected.score(*repeated(X, y)))


def test_a_path_takes_weights():
    model, X, y = case("lda")
    (fit,) = sparsity_path(model, X, y, n_nonzero=[K], sample_weight=WHOLE.tolist())
    assert_same_fit(fit, model.fit(*repeated(X, y)))


def test_a_class_without_weight_is_dropped():
    X, y = table()
    lda = SparseLDA(K).fit(X, y, sample_weight=y != 1)
    assert lda.classes_.tolist() == [0, 2]
    assert_same_fit(lda, SparseLDA(K).fit(X[y != 1], y[y != 1]))
    with pytest.raises(ValueError, match=r"priors must be 2 numbers.*\[0 2\]"):
        SparseLDA(K, priors=[0.2, 0.3, 0.5]).fit(X, y, sample_weight=y != 1)
    with pytest.raises(ValueError, match="only one class with a sample_weight"):
        lda.fit(X, y, sample_weight=y == 1)


@pytest.mark.parametrize("model", [SparseLDA(K), SparseSIR(K, n_slices=3)], ids=str)
def test_weights_make_groups_of_single_rows(model):
    X, y, weights = table()[0][:3], np.arange(3), [2, 3, 4]
    expected = clone(model).fit(*repeated(X, y, weights=weights))
    assert_allclose(model.fit(X, y, weights).score(X, y), expected.score(X, y))
    assert_allclose(model.shrinkage_, expected.shrinkage_)


@pytest.mark.slow
@each_kind
def test_the_scale_of_weights_below_one_does_not_matter(kind):
    model, X, y = case(kind)
    assert_same_fit(clone(model).fit(X, y, np.full(N, 1 / N)), clone(model).fit(X, y), atol=0)
    expected = clone(model).fit(X, y, FRACTIONS)
    for scale in (1 / FRACTIONS.sum(), 1e-300):
        assert_same_fit(model.fit(X, y, scale * FRACTIONS), expected)


@each_kind
def test_a_negligible_weight_is_as_good_as_zero(kind):
    model, X, y = case(kind)
    expected = clone(model).fit(X, y, WHOLE)
    X[WHOLE == 0] += 1e12
    assert_same_fit(model.fit(X, y, WHOLE + 1e-60), expected)


@pytest.mark.parametrize("weights", [FRACTIONS, 4 * FRACTIONS, 1e100 * FRACTIONS])
def test_variances_are_numpys(weights):
    pca, X, _ = case("pca")
    below = np.minimum(weights, 1)
    if weights.max() <= 1:
        C = np.cov(X.T, aweights=weights)
    else:
        C = np.cov(X.T, aweights=weights, ddof=0) / (1 - weights @ below / weights.sum() ** 2)
    assert_allclose(pca.fit(X, None, weights).explained_variance_[0], best_ratio(C, np.eye(D)))
    assert_allclose(pca.mean_, np.average(X, axis=0, weights=weights))
    assert_allclose(pca.score(X, None, weights), pca.explained_variance_ratio_.sum())


@pytest.mark.parametrize("kind", ["cca", "sir"])
def test_scores_have_unit_weighted_variance(kind):
    model, X, y = case(kind)
    scores = model.fit_transform(X, y, sample_weight=FRACTIONS)
    assert_allclose(np.diag(np.cov(scores.T, aweights=FRACTIONS)), 1)


def test_shrinkage_counts_the_effective_samples():
    cca, X, Y = case("cca")
    m, n = K * np.log(np.e * D / K), FRACTIONS.sum() ** 2 / np.sum(FRACTIONS**2)
    assert_allclose(cca.fit(X, Y, FRACTIONS).shrinkage_, m / (m + n - 1))


def test_a_light_class_leaves_the_pooled_variance_to_the_others():
    X, y = table()
    lda = SparseLDA(K, priors=[0.3, 0.3, 0.4]).fit(X, y, np.where(y == 0, 1, 1e-12))
    B = shrunk(np.cov(X[y == 0].T), lda.shrinkage_)
    assert_allclose(np.diag(lda.components_ @ B @ lda.components_.T), 1)


def test_sparse_columns_keep_their_digits_under_a_few_heavy_rows():
    pca, X, _ = case("pca")
    X, weights = X.clip(min=0), np.where(np.arange(N) < 20, 1, 1e-30)
    X[:, 0] = np.where(weights == 1, 1e9 + 5 * X[:, 0], 0)
    expected = clone(pca).fit(X[:20])
    assert_same_fit(pca.fit(sparse.csr_array(X), None, weights), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [*KINDS, "cv"])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(N - 1), "has shape"),
        (np.ones((N, 1)), "has shape"),
        (WHOLE - 1, "has a negative"),
        (np.where(WHOLE, 1, np.nan), "holds NaN"),
        ([None] * N, "holds NaN"),
        (np.full(N, np.inf), "holds NaN or infinity"),
        (np.zeros(N), "is zero for every"),
        (np.full(N, 1e308), "is so large"),
        (WHOLE * 1j, "is complex"),
        ("balanced", "must hold real numbers"),
    ],
)
def test_bad_weights_are_named(kind, weights, message):
    model, X, y = case("lda" if kind == "cv" else kind)
    model = (SparsityCV(model, [K], cv=2) if kind == "cv" else model).fit(X, y)
    for method in (model.score, model.fit):
        with pytest.raises((ValueError, TypeError), match=f"sample_weight {message}"):
            method(X, y, sample_weight=weights)


@each_kind
def test_weight_on_one_sample_a_group_is_refused(kind):
    model, X, y = case(kind)
    weights = np.full(N, 1e-20)
    weights[np.unique(y, return_index=True)[1] if kind == "lda" else 0] = 1
    with pytest.raises(ValueError, match="sample_weight leaves in effect one sample"):
        model.fit(X, y, weights)


@each_kind
def test_cross_validation_weights_its_fits_and_scores(kind):
    model, X, y = case(kind)
    folds = np.arange(N) // 20
    search = SparsityCV(model, [K], cv=LeaveOneGroupOut())
    expected = clone(search).fit(*repeated(X, y, folds))
    folds[np.flatnonzero(WHOLE == 0)[:3]] = 3  # a fold with no weight
    assert_allclose(search.fit(X, y, folds, WHOLE).scores_, expected.scores_)
    assert_same_fit(search.best_estimator_, expected.best_estimator_)
    assert_allclose(search.score(X, y, WHOLE), expected.score(*repeated(X, y)))


def test_cross_validation_matches_a_weighted_grid_search():
    model, X, y = case("sir")
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        theirs = GridSearchCV(model, {"n_nonzero": [K]}, cv=3).fit(X, y, sample_weight=FRACTIONS)
        ours = SparsityCV(model, [K], cv=3).fit(X, y, sample_weight=FRACTIONS)
    assert_allclose(ours.scores_.mean(), theirs.best_score_)


def test_a_named_scorer_is_weighted_and_sees_no_dropped_class():
    X, y = table()
    weights, kept = FRACTIONS * (y != 1), y != 1
    search = SparsityCV(SparseLDA(), [K], cv=KFold(2), scoring="neg_log_loss")
    search.fit(X, y, sample_weight=weights)
    loss = log_loss(y[kept], search.predict_proba(X[kept]), sample_weight=weights[kept])
    assert_allclose(search.score(X, y, weights), -loss)


def test_a_scorer_that_takes_no_weights_warns():
    model, X, y = case("lda")
    search = SparsityCV(model, [K], cv=2, scoring=lambda model, X, y: len(y))
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        search.fit(X, y, sample_weight=FRACTIONS)
    assert_array_equal(search.scores_, N / 2)


def test_a_fold_may_repeat_rows_or_be_a_mask():
    model, X, _ = case("pca")
    drawn, left = np.repeat(np.arange(N), WHOLE), WHOLE == 0
    search = SparsityCV(model, [K], cv=[(drawn, left), (~left, left)]).fit(X)
    assert_allclose(search.scores_[0], [model.fit(X[r]).score(X[left]) for r in (drawn, ~left)])


def test_a_fold_that_cannot_be_fitted_says_that_it_is_a_fold():
    model, X, y = case("lda")
    with pytest.raises(ValueError, match=r"fold 0 of cv have no sample of the classes"):
        SparsityCV(model, [K], cv=[(y == 0, y != 0)]).fit(X, y)
