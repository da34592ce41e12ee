"""A robust regression written in JAX, as two sites' sub-posteriors. It needs `pip install jax`."""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


class RobustLine:
    """y = intercept + slope · x + sigma · (Student's t with 4 degrees of freedom)."""

    parameters = ("intercept", "slope", "sigma")

    def __init__(self, x, y):
        def at(point):
            intercept, slope, sigma = point
            return jnp.sum(jax.scipy.stats.t.logpdf(y, 4, intercept + slope * x, sigma))

        self.bounds = {"sigma": (0, None)}
        self.log_density = in_blocks(jax.vmap(at))
        self.gradient = in_blocks(jax.vmap(jax.grad(at)))
        self.hessian = in_blocks(jax.vmap(jax.hessian(at)))


def in_blocks(function, size=256):
    """Batches vary in size, and JAX compiles once for each. So pad them to blocks of one size."""
    compiled = jax.jit(function)

    def call(points):
        padded = np.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
        blocks = np.split(padded, len(padded) // size)
        return np.concatenate([compiled(block) for block in blocks])[: len(points)]

    return call


def simulated(seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=200)
    return RobustLine(x, 1 + 2 * x + 0.5 * generator.standard_t(4, size=200))


def north():
    return simulated(1)


def south():
    return simulated(2)
