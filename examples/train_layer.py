"""Train a model through a `sparse_eig` layer.

Each example is a table of sensor readings. A few sensors carry a shared signal, and the task
is to recover its direction as the top sparse principal component. The sensors have unknown
gains, which the model learns to undo.
"""

import jax
import jax.numpy as jnp
import optax

import ipbc_jax as ipbc

SENSORS, ACTIVE, READINGS = 12, 4, 60
TRUE_LOG_GAINS = jnp.linspace(-0.5, 0.5, SENSORS)


def example(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    where, signal, noise = jax.random.split(key, 3)
    direction = jnp.where(jax.random.permutation(where, SENSORS) < ACTIVE, ACTIVE**-0.5, 0.0)
    readings = jnp.outer(3 * jax.random.normal(signal, READINGS), direction)
    readings += 0.3 * jax.random.normal(noise, readings.shape)
    return readings * jnp.exp(TRUE_LOG_GAINS)[None, :], direction


def loss(log_gains: jax.Array, readings: jax.Array, directions: jax.Array) -> jax.Array:
    def layer(table: jax.Array) -> jax.Array:
        calibrated = table * jnp.exp(-log_gains)[None, :]
        return ipbc.sparse_eig(ipbc.operators.Gram(calibrated), k=ACTIVE).x

    return jnp.mean(1 - jnp.sum(jax.vmap(layer)(readings) * directions, axis=1) ** 2)


def train(steps: int = 60) -> tuple[jax.Array, list[float]]:
    batch = jax.vmap(example)(jax.random.split(jax.random.key(0), 32))
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(log_gains: jax.Array, state: optax.OptState, batch: tuple) -> tuple:
        value, gradient = jax.value_and_grad(loss)(log_gains, *batch)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(log_gains, updates), state, value

    log_gains, losses = jnp.zeros(SENSORS), []
    state = optimizer.init(log_gains)
    for _ in range(steps):
        log_gains, state, value = step(log_gains, state, batch)
        losses.append(float(value))
    return log_gains, losses


if __name__ == "__main__":
    _, losses = train()
    print(f"The loss fell from {losses[0]:.4f} to {losses[-1]:.4f}.")
