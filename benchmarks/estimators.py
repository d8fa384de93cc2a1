"""The estimators' quality beside scikit-learn's, abess's and cca-zoo's. Nothing is timed."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn import datasets, decomposition
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from benchmarks.harness import Report, Row, Target, Unavailable, data_dir
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.datasets import sfda
from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparseSIR

PEER = "SelectKBest + shrinkage LDA"


def run(quick: bool = False) -> Report:
    """Every comparison; `quick` uses fewer folds, trials and data sets."""
    try:
        import abess.decomposition
        import cca_zoo.sparse
    except ImportError as error:
        raise Unavailable("install the bench extra, for abess and cca-zoo") from error
    return [
        *classification(quick),
        *panels(quick),
        *simulation(quick),
        *principal_components(quick, abess.decomposition),
        *canonical_correlation(quick, cca_zoo.sparse),
        *planted_direction(quick),
    ]


def _reference(name: str, *keys: str) -> list[np.ndarray]:
    with np.load(data_dir() / f"{name}.npz") as arrays:
        return [arrays[key] for key in keys or ("X", "y")]


def _colon() -> tuple[np.ndarray, np.ndarray]:
    X, y = _reference("colon_alon")
    return np.log(X), y


def _classify(k: int, X: Any, y: Any, X_test: Any, y_test: Any, shared: bool = False) -> np.ndarray:
    """The share of errors and the distinct features: a row for ours, and one for the peer."""
    ours = SparseLDA(n_nonzero=k, shared_features=shared).fit(X, y)
    peer = make_pipeline(SelectKBest(k=k), LinearDiscriminantAnalysis("lsqr", shrinkage="auto"))
    with warnings.catch_warnings(action="ignore"):  # about the digits' constant pixels
        peer.fit(X, y)
    errors = [1 - model.score(X_test, y_test) for model in (ours, peer)]
    return np.column_stack([errors, [ours.support_.sum(), k]])


def _rows(work: str, measure: str, quality: Any, features: Any) -> Report:
    return [
        Row(work, solver, quality=float(value), measure=measure, note=f"{used:.0f} features")
        for solver, value, used in zip(("SparseLDA", PEER), quality, features, strict=True)
    ]


def classification(quick: bool) -> Report:
    """20 non-zeros, in stratified 5-fold cross-validation and on Khan's test set."""
    tables = {"colon": _colon(), "leukemia": _reference("leukemia_golub")}
    if not quick:
        tables["breast cancer"] = datasets.load_breast_cancer(return_X_y=True)
        tables["digits"] = datasets.load_digits(return_X_y=True)
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1 if quick else 10, random_state=0)
    report: Report = []
    for name, (X, y) in tables.items():
        outcomes = [_classify(20, X[a], y[a], X[b], y[b]) for a, b in folds.split(X, y)]
        errors, features = np.mean(outcomes, axis=0).T
        report += _rows(name, "accuracy", 1 - errors, features)
        lead = float(errors[1] - errors[0])
        report.append(Target(f"SparseLDA's lead in accuracy on {name}", lead, -0.01))
    khan = _reference("khan_islp", "X", "y", "X_test", "y_test")
    errors, features = _classify(20, *khan).T
    errors = np.round(errors * len(khan[-1]))
    target = Target("SparseLDA's errors on Khan's test set", float(errors[0]), 1, at_most=True)
    return [*report, *_rows("Khan", "test errors", errors, features), target]


def panels(quick: bool) -> Report:
    """With `shared_features`, both sides have the same number of features in all."""
    X, y = datasets.load_digits(return_X_y=True)
    folds = [
        *RepeatedStratifiedKFold(n_splits=5, n_repeats=1 if quick else 4, random_state=0).split(
            X, y
        )
    ]
    khan = _reference("khan_islp", "X", "y", "X_test", "y_test")
    report: Report = []
    for k in (20,) if quick else (12, 20):
        digits = np.mean([_classify(k, X[a], y[a], X[b], y[b], True) for a, b in folds], axis=0)
        for name, (errors, features) in (
            ("digits", digits.T),
            ("Khan", _classify(k, *khan, True).T),
        ):
            report += _rows(f"{name}, a panel of {k}", "accuracy", 1 - errors, features)
            lead = float(errors[1] - errors[0])
            report.append(Target(f"The lead of a panel of {k} on {name}", lead, 0))
    return report


def simulation(quick: bool) -> Report:
    """The paper's simulation: 1000 samples to fit, 4000 to test, and 50 non-zeros."""
    outcomes = []
    for trial in range(2 if quick else 10):
        with enable_x64(True):
            first, second = jax.random.split(jax.random.key(trial))
            train, test = sfda(first), sfda(second, n_samples=4000)
        outcomes.append(_classify(50, *map(np.asarray, (train.X, train.y, test.X, test.y))))
    errors, features = np.mean(outcomes, axis=0).T
    target = Target("SparseLDA's error on the simulation", float(errors[0]), 0.03, at_most=True)
    return [*_rows("simulation", "test error", errors, features), target]


def _scikit_learn_component(X: np.ndarray, k: int) -> np.ndarray:
    """The sparsest component with k or more non-zeros that a bisection on the penalty finds."""
    low, high, found = 0.0, np.sqrt(len(X)), []
    for _ in range(14):
        alpha = (low + high) / 2
        model = decomposition.SparsePCA(1, alpha=alpha, method="cd", tol=1e-6, random_state=0)
        found.append(model.fit(X).components_[0])
        if np.count_nonzero(found[-1]) == k:
            break
        low, high = (alpha, high) if np.count_nonzero(found[-1]) > k else (low, alpha)
    return min((x for x in found if np.count_nonzero(x) >= k), key=np.count_nonzero)


def principal_components(quick: bool, abess: Any) -> Report:
    """The first component of standardised data, at a count that scikit-learn can reach."""
    tables = {"wine": (datasets.load_wine().data, 5)}
    if not quick:
        tables["breast cancer"] = datasets.load_breast_cancer().data, 10
        tables["digits"] = datasets.load_digits().data, 10
        tables["colon"] = _colon()[0], 20
    report: Report = []
    for name, (X, wanted) in tables.items():
        X = scale(X[:, X.std(axis=0) > 0])
        theirs = _scikit_learn_component(X, wanted)
        k = int(np.count_nonzero(theirs))
        # abess refuses a singular matrix; a ridge changes no maximiser.
        covariance = np.cov(X.T) + 1e-8 * np.eye(X.shape[1])
        components = {
            "SparsePCA": SparsePCA(n_nonzero=k).fit(X).components_[0],
            "scikit-learn": theirs,
            "abess": np.ravel(abess.SparsePCA(support_size=k).fit(Sigma=covariance).coef_),
        }
        if any(np.count_nonzero(x) > k for x in components.values()):
            raise RuntimeError(f"A solver used more than {k} non-zeros on {name}.")
        variances = {solver: float(np.var(X @ x) / (x @ x)) for solver, x in components.items()}
        work = f"{name}, {k} non-zeros"
        report += [Row(work, s, quality=v, measure="variance") for s, v in variances.items()]
        ratio = variances.pop("SparsePCA") / max(variances.values())
        report.append(Target(f"SparsePCA's variance over the best peer's, {work}", ratio, 1 - 1e-9))
    return report


def canonical_correlation(quick: bool, zoo: Any) -> Report:
    """The first pair on nutrimouse, correlated on the 8 mice that each fold holds out."""
    X, Y = _reference("nutrimouse", "X", "Y")

    def ours(*views: np.ndarray) -> list[np.ndarray]:
        cca = SparseCCA(n_nonzero=(10, 5)).fit(*views)
        return [cca.components_[0], cca.y_components_[0]]

    def theirs(model: Any, *views: np.ndarray) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            return [weights[:, 0] for weights in model.fit(list(views)).weights_]

    peers = [
        zoo.SpanCCA(span=[10, 5], random_state=0),
        zoo.OrthogonalMatchingPursuitCCA(n_nonzero_coefs=[10, 5], random_state=0),
        zoo.PMDCCA(l1_bound=[0.25, 0.42], random_state=0),  # about as many non-zeros
    ]
    solvers: dict[str, Callable[..., list[np.ndarray]]] = {"SparseCCA": ours}
    solvers |= {f"cca-zoo {type(m).__name__}": functools.partial(theirs, m) for m in peers}
    folds = RepeatedKFold(n_splits=5, n_repeats=1 if quick else 10, random_state=0)
    report: Report = []
    for solver, weights in solvers.items():
        outcomes = []
        for train, test in folds.split(X):
            x, y = (StandardScaler().fit(view[train]).transform(view) for view in (X, Y))
            u, v = weights(x[train], y[train])
            correlation = np.corrcoef(x[test] @ u, y[test] @ v)[0, 1]
            outcomes.append([correlation, np.count_nonzero(u), np.count_nonzero(v)])
        quality, genes, lipids = np.mean(outcomes, axis=0).tolist()
        note = f"{genes:.0f} genes, {lipids:.0f} lipids"
        report.append(Row("nutrimouse", solver, None, None, quality, "held-out correlation", note))
    return report


def planted_direction(quick: bool) -> Report:
    """y = sinh(X b) + noise, with 5 of 1000 features in b and neighbours correlated by 0.5."""
    cosines, found = [], []
    for trial in range(2 if quick else 20):
        rng = np.random.default_rng(trial)
        X, planted = rng.normal(size=(300, 1000)), np.zeros(1000)
        for feature in range(1, 1000):
            X[:, feature] = 0.5 * X[:, feature - 1] + 0.75**0.5 * X[:, feature]
        planted[rng.choice(1000, 5, replace=False)] = rng.choice([-1, 1], 5) / 5**0.5
        sir = SparseSIR(n_nonzero=5).fit(X, np.sinh(X @ planted) + 0.5 * rng.normal(size=300))
        cosines.append(abs(sir.components_[0] @ planted) / np.linalg.norm(sir.components_))
        found.append(np.array_equal(sir.support_, planted != 0))
    cosine, note = float(np.mean(cosines)), f"exact support in {sum(found)} of {len(found)}"
    return [
        Row("planted direction", "SparseSIR", quality=cosine, measure="cosine", note=note),
        Target("SparseSIR's cosine with the planted direction", cosine, 0.95),
    ]


if __name__ == "__main__":
    print(*run(), sep="\n")
