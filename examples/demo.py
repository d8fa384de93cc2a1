"""Choose five measurements that tell tumours apart, then run the paper's simulation."""

import time

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer

import ipbc_jax as ipbc


def choose_measurements(k: int = 5) -> None:
    tumours = load_breast_cancer()
    X, y = (tumours.data - tumours.data.mean(axis=0)) / tumours.data.std(axis=0), tumours.target
    means = np.stack([X[y == label].mean(axis=0) for label in (0, 1)])
    between = ipbc.operators.Gram(np.sqrt(np.bincount(y))[:, None] * means)
    within = ipbc.operators.Gram(X - means[y])

    r = ipbc.sparse_eig(between, within, k=k)
    print(f"Sparse Fisher discriminant, {len(X)} breast tumours: {r.status.name}")
    for index in np.argsort(-np.abs(r.x))[:k]:
        print(f"  {r.x[index]:+.3f}  {tumours.feature_names[index]}")
    everything = ipbc.sparse_eig(between, within)
    print(f"Ratio {r.value:.3f} with {k} features, {everything.value:.3f} with all {X.shape[1]}")
    proof = ipbc.certify(ipbc.problems.rayleigh_quotient(between, within, k=k), r.x)
    print(f"Proved: no {k} features beat that by more than {proof.bound / r.value - 1:.2%}\n")


def simulate(trials: int = 4, features: int = 2000, samples: int = 1000, k: int = 50) -> None:
    keys = jax.random.split(jax.random.key(0), trials)
    pencils = [ipbc.datasets.sfda(key, features, samples).matrices() for key in keys]
    printed = {"method": ipbc.IPBC(), "x0": np.arange(features) < k}
    print(f"The paper's simulation, d = {features}, k = {k}, mean of {trials} trials")
    for name, options in (("Algorithm 3.3", printed), ("default", {})):
        jax.block_until_ready((pencils, ipbc.sparse_eig(*pencils[0], k=k, **options)))
        start = time.perf_counter()
        values = [float(ipbc.sparse_eig(A, B, k=k, **options).value) for A, B in pencils]
        milliseconds = 1e3 * (time.perf_counter() - start) / trials
        print(f"  {name:14} ratio {np.mean(values):.2f} in {milliseconds:.0f} ms, once compiled")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    choose_measurements()
    simulate()
