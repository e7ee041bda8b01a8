"""Programs drawn at random, each with an answer that is known without a solver.

With y = x − θu, the objective is

    f(x, θ) = ½ Σ w (y − c)² + ½ Σₖ ‖φₖ(y) − φₖ(c)‖² + p·(y − c) + offset,

where the φₖ are drawn from the operations that people use. So the minimiser is c + θu, and its
derivative by θ is u. The push p is zero unless a bound holds that entry at c. The φₖ bend little
beside w ≥ 1, so there is no other minimum near the start.
"""

import math
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg

# The sizes at which jaxcg, or XLA beneath it, changes what it does. Sizes are drawn beside them.
THRESHOLDS = [16, 32, 64, 100, 128, 200, 256, 1024, 2008, 2048, 4096, 16384, 2**22 // 20]
LANES = [1, 2, 7, 255, 256, 257, 512]
MOST_NUMBERS = 300_000  # In a matrix of data, or in all the lanes of a batch.


# An operation takes a generator and the shape of a leaf as a matrix. It returns its data, and φ.


def data_matrix(rng, columns):
    rows = min(
        rng.choice([1, 3, 8, 8, 16, 16, 33, 150, 1025, 4097]), max(MOST_NUMBERS // columns, 1)
    )
    return rng.normal(size=(rows, columns)) / math.sqrt(max(rows, columns))


def exponential(rng, rows, columns):
    return None, lambda x, _: jnp.exp(x / 2)


def left_product(rng, rows, columns):
    return data_matrix(rng, rows)[: max(MOST_NUMBERS // columns, 1)], lambda x, a: a @ x


def right_product(rng, rows, columns):
    return data_matrix(rng, columns)[: max(MOST_NUMBERS // rows, 1)].T, lambda x, b: x @ b


def gram(rng, rows, columns):
    scale = 4 * math.sqrt(max(rows, columns))
    return None, lambda x, _: (x @ x.T if rows < columns else x.T @ x) / scale


def softmax(rng, rows, columns):
    return left_product(rng, rows, columns)[0], lambda x, a: jax.nn.softmax(a @ x)


def network(rng, rows, columns):
    last = rng.normal(size=(columns, rng.choice([1, 2, 8]))) / math.sqrt(8 * columns)
    data = left_product(rng, rows, columns)[0], last
    return data, lambda x, data: jnp.tanh(jnp.tanh(data[0] @ x) @ data[1])


def einsum(rng, rows, columns):
    tensor = rng.normal(size=(2, rows, 3)) / math.sqrt(6 * rows)
    subscripts = str(rng.choice(["aib,ij->abj", "aib,ij->ja", "aib,ij->bij"]))
    return tensor, lambda x, tensor: jnp.einsum(subscripts, tensor, x)


def gather(rng, rows, columns):
    pairs = rng.integers(rows * columns, size=(2, rows * columns))
    return pairs, lambda x, pairs: jnp.sin((x.ravel()[pairs[0]] - x.ravel()[pairs[1]]) / 2)


def scatter(rng, rows, columns):
    return rng.integers(rows, size=rows), lambda x, ids: jax.ops.segment_sum(x, ids, rows)


def convolution(rng, rows, columns):
    kernel = rng.normal(size=(2, 1, min(rows, 3), min(columns, 3))) / 4
    return kernel, lambda x, kernel: lax.conv(x[None, None], kernel, (1, 1), "SAME")


def fft(rng, rows, columns):
    def filtered(x, gains):
        spectrum = gains * jnp.fft.fft2(x, norm="ortho")
        return jnp.stack([spectrum.real, jnp.fft.ifft2(spectrum, norm="ortho").real])

    return rng.uniform(size=(rows, columns)), filtered


def factorisation(rng, rows, columns):
    order = rng.choice([2, 3, 6])
    factorise = [
        jnp.linalg.cholesky,
        jnp.linalg.eigvalsh,
        lambda a: jnp.linalg.slogdet(a)[1],
        lambda a: jnp.linalg.solve(a, jnp.ones(order, a.dtype)),
        lambda a: jnp.linalg.svd(a, compute_uv=False),
        lambda a: jnp.linalg.qr(a)[1] ** 2 / (10 * order),
    ][rng.integers(6)]

    def of_a_definite_matrix(x, diagonal):
        small = jnp.resize(x, (order, order)) / (4 * order)
        return factorise(jnp.diag(diagonal) + small + small.T)

    return 3.0 * np.arange(1, order + 1), of_a_definite_matrix


def scan(rng, rows, columns):
    def recur(x, decay):
        def step(hidden, row):
            return (jnp.tanh(decay * hidden + row / 2),) * 2

        return lax.scan(step, jnp.zeros_like(x[0]), x[:20])[1]

    return rng.uniform(0, 0.5, columns), recur


def cond(rng, rows, columns):
    def branch(x, _):
        """The branches agree to second order where they meet."""
        return lax.cond(x[0, 0] > 0, lambda: x.at[0, 0].add(x[0, 0] ** 3 / 10), lambda: x)

    return None, branch


@jax.custom_jvp
def softplus(x):
    return jnp.log1p(jnp.exp(x))


softplus.defjvp(lambda x, dx: (softplus(x[0]), jax.nn.sigmoid(x[0]) * dx[0]))


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda cosine, g: (cosine * g,))


def custom_jvp(rng, rows, columns):
    return None, lambda x, _: softplus(x)


def custom_vjp(rng, rows, columns):
    return None, lambda x, _: sine(x)


def checkpoint(rng, rows, columns):
    return None, lambda x, _: jax.checkpoint(jnp.tanh)(x)


OPERATIONS = {
    operation.__name__: operation
    for operation in (
        *(left_product, right_product, gram, softmax, network, einsum, gather, scatter),
        *(convolution, fft, factorisation, scan, cond, custom_jvp, custom_vjp, checkpoint),
        exponential,
    )
}
COMMON = ["exponential", "left_product", "right_product", "softmax", "network"]


class Plan(NamedTuple):
    """All that is drawn for one program, but for its numbers."""

    seed: int
    surroundings: str
    lanes: int
    shapes: list
    operations: list
    dtype: str
    region: str | None
    options: dict
    extra: str | None
    closes_over_data: bool


def draw_shapes(rng, size):
    """Leaves of so many entries in all: a vector, or matrices and a vector for what they leave."""
    if size > 1 and rng.random() < 0.25:
        return [(size,)]
    shapes, left = [], size
    for share in rng.choice([[1], [1], [1], [0.5, 1], [0.3, 0.5, 1]]):
        count = int(share * left)
        side = rng.choice([2, 3, 4, 8, math.isqrt(count), math.isqrt(count)])
        if 1 < side <= count:
            shapes.append(tuple(rng.sample([side, count // side], 2)))
            left -= math.prod(shapes[-1])
    return shapes + {0: [], 1: [()]}.get(left, [(left,)])


def draw(seed):
    """The plan of this seed."""
    rng = random.Random(seed)
    surroundings = rng.choices(list(SURROUNDINGS), [w for _, w in SURROUNDINGS.values()])[0]
    # Small programs are the most common, and the quickest to run.
    (threshold,) = rng.choices(THRESHOLDS, [8, 8, 8, 4, 4, 4, 2, 2, 1, 1, 2, 2, 0.5])
    size = rng.randint(1, 12) if rng.random() < 0.2 else threshold + rng.choice([-1, 0, 1, 1])
    lanes = rng.choice([k for k in LANES if k < 8 or size <= 33]) if "vmap" in surroundings else 1
    shapes = draw_shapes(rng, size)
    shares = [4 if name in COMMON else 1 for name in OPERATIONS]
    operations = rng.choices(list(OPERATIONS), shares, k=rng.choice([1, 1, 1, 2]))

    dense = ["bfgs", "ssbroyden", "dense-bfgs"] if size <= 1025 else []
    methods = ["lbfgs", "scaled-lbfgs-10", "cg-descent", "conmin", "ahybridm", *dense]
    beta = rng.choice(["hz", "hz", "prp+", "hs+", "dy", "dk+"])
    options = rng.choice([{}, {}, {"beta": beta}, {"method": rng.choice(methods)}])
    dtype = rng.choice(["float32", "float64"])
    if rng.random() < 0.65:
        options["gtol"] = 1e-3 if dtype == "float32" else 1e-7
    # Some entry must be free to move with θ.
    region = rng.choice([*[None] * 5, "bounds", "bounds", "sphere"])
    if size == 1 or (region == "sphere" and (len(shapes) == 1 or shapes[-1] == ())):
        region = None
    extra = rng.choice([*[None] * 6, "has_aux", "history", "precondition"])
    closed = rng.random() < 0.5
    choices = dtype, region, options, extra, closed
    return Plan(seed, surroundings, lanes, shapes, operations, *choices)


class Problem:
    """The objective of a plan, and the call that minimises it."""

    def __init__(self, plan):
        rng = np.random.default_rng(plan.seed)
        self.plan, self.options = plan, dict(plan.options)
        self.sizes = [math.prod(shape) for shape in plan.shapes]
        size, self.offset = sum(self.sizes), float(rng.integers(2))
        c, u, miss = rng.uniform(-1, 1, size), rng.uniform(0.5, 1, size), rng.uniform(-1, 1, size)
        weights, push = rng.uniform(1, 10, size), np.zeros(size)
        if plan.region == "bounds":
            side = np.append(0, rng.choice([-1, 0, 0, 1], size - 1))
            push, u, miss = -side / 10, u * (side == 0), np.where(side, -side * abs(miss), miss)
            limits = np.where(side < 0, c, -5), np.where(side > 0, c, np.inf)
            self.options["bounds"] = tuple(self.as_tree(self.cast(limit)) for limit in limits)
        if plan.region == "sphere":
            last = slice(size - self.sizes[-1], size)
            c[last] /= np.linalg.norm(c[last])
            miss[last] /= math.sqrt(self.sizes[-1])
            u[last] = 0
            kinds = [None] * (len(self.sizes) - 1) + [jaxcg.manifolds.Sphere()]
            self.options["manifold"] = self.nest(kinds)
        if plan.extra == "precondition":
            self.options["precondition"] = self.as_tree(self.cast(1 / weights))
        elif plan.extra:
            self.options[plan.extra] = True
        self.c, self.u, self.x0 = c, u, self.as_tree(self.cast(c + 0.4 * miss))

        self.terms, constants = [], []
        for name in plan.operations:
            (leaf,) = rng.choice(len(self.sizes), 1, p=np.divide(self.sizes, size))
            shape = (1, 1, *plan.shapes[leaf])[-2:]
            data, phi = OPERATIONS[name](rng, *shape)
            data, centre = self.cast(data), jax.tree.leaves(self.as_tree(self.cast(c)))[leaf]
            self.terms.append((leaf, shape, phi))
            constants.append((data, jax.jit(phi)(centre.reshape(shape), data)))
        vectors = [jax.tree.leaves(self.as_tree(self.cast(v))) for v in (c, u, weights, push)]
        self.data = jax.tree.map(jnp.asarray, (vectors, constants))

    def cast(self, tree):
        return jax.tree.map(lambda a: a.astype(self.plan.dtype) if a.dtype == float else a, tree)

    def nest(self, leaves):
        return leaves[0] if len(leaves) == 1 else {"first": leaves[0], "rest": tuple(leaves[1:])}

    def as_tree(self, vector):
        parts = np.split(vector, np.cumsum(self.sizes)[:-1])
        return self.nest([a.reshape(s) for a, s in zip(parts, self.plan.shapes, strict=True)])

    def value(self, x, theta, data):
        (c, u, weights, push), constants = data
        y = [leaf - theta * along for leaf, along in zip(jax.tree.leaves(x), u, strict=True)]
        total = self.offset
        for leaf, centre, w, p in zip(y, c, weights, push, strict=True):
            total += jnp.sum((w * (leaf - centre) / 2 + p) * (leaf - centre))
        for (leaf, shape, phi), (held, target) in zip(self.terms, constants, strict=True):
            total += jnp.sum((phi(y[leaf].reshape(shape), held) - target) ** 2) / 2
        return (total, {"twice": 2 * total}) if self.plan.extra == "has_aux" else total

    def solve(self, theta, x0=None, **more):
        x0, options = self.x0 if x0 is None else x0, self.options | more
        if self.plan.closes_over_data:
            return jaxcg.minimize(lambda x: self.value(x, theta, self.data), x0, **options)
        return jaxcg.minimize(self.value, x0, (theta, self.data), **options)

    def position(self, theta):
        """u·(x − c) / u·u at the solution x. It is θ again, so its derivative is 1."""
        (c, u, *_), _ = self.data
        leaves = zip(jax.tree.leaves(self.solve(theta).x), c, u, strict=True)
        total = sum(jnp.sum(along * (leaf - centre)) for leaf, centre, along in leaves)
        return total / float(self.u @ self.u)

    def check_number(self, found, expected):
        """The Hessian is at least about 1, so a gradient of gtol leaves an error of about gtol."""
        error = 1e-2 if self.plan.dtype == "float32" else 1e-4
        if "gtol" in self.options:
            error = 5 * self.options["gtol"]
        np.testing.assert_allclose(found, expected, rtol=0, atol=error, equal_nan=False)

    def check_tree(self, found, expected):
        """`expected` is a vector, or one for each lane."""
        assert jax.tree.structure(found) == jax.tree.structure(self.x0)
        leaves, batch = jax.tree.leaves(found), expected.shape[:-1]
        assert [leaf.shape for leaf in leaves] == [batch + shape for shape in self.plan.shapes]
        assert {str(leaf.dtype) for leaf in leaves} == {self.plan.dtype}
        flat = [np.reshape(np.asarray(leaf), (*batch, -1)) for leaf in leaves]
        self.check_number(np.concatenate(flat, -1), expected)

    def check_result(self, res, theta):
        res = jax.device_get(res)
        assert np.all(res.success), f"The statuses are {np.unique(res.status)}."
        assert not np.any(res.flat), "A strict minimum is called flat."
        self.check_tree(res.x, self.c + np.multiply.outer(theta, self.u))
        if self.plan.extra == "has_aux":
            np.testing.assert_allclose(res.aux["twice"], 2 * res.fun, rtol=1e-5)

    def thetas(self, count):
        return np.linspace(0.1, 0.3, count, dtype=self.plan.dtype)

    @property
    def theta(self):
        return self.thetas(1)[0]


def eager(problem):
    seen = []
    watching = [{}, {"maxtime": 1e3}, {"callback": seen.append}][problem.plan.seed % 3]
    res = problem.solve(problem.theta, **watching)
    problem.check_result(res, problem.theta)
    assert len(seen) == res.nit * ("callback" in watching)


def plain_python(problem):
    has_aux = problem.plan.extra == "has_aux"
    fun = jax.jit(jax.value_and_grad(problem.value, has_aux=has_aux))
    args = problem.theta, problem.data
    res = jaxcg.minimize(fun, problem.x0, args, jac=True, jit=False, **problem.options)
    problem.check_result(res, problem.theta)


def under_jit(problem):
    problem.check_result(jax.jit(problem.solve)(problem.theta), problem.theta)


def under_vmap(problem):
    thetas = problem.thetas(problem.plan.lanes)
    problem.check_result(jax.jit(jax.vmap(problem.solve))(thetas), thetas)


def under_scan(problem):
    """Every other seed makes it a sequence, with `warm_start=`."""

    def step(carry, theta):
        res = problem.solve(theta, carry[0], warm_start=carry[1])
        return (res.x, None if carry[1] is None else res.state), res

    thetas, start = problem.thetas(3), (problem.x0, None)
    if problem.plan.seed % 2:
        start, _ = step((problem.x0, True), 0 * problem.theta)
    problem.check_result(lax.scan(step, start, thetas)[1], thetas)


def under_grad(problem):
    found = jax.jit(jax.value_and_grad(problem.position))(problem.theta)
    problem.check_number(found, [problem.theta, 1])


def under_jvp(problem):
    found = jax.jit(jax.jacfwd(lambda theta: problem.solve(theta).x))(problem.theta)
    problem.check_tree(found, problem.u)


def grad_under_vmap(problem):
    found = jax.jit(jax.vmap(jax.grad(problem.position)))(problem.thetas(problem.plan.lanes))
    problem.check_number(found, 1)


def grad_in_a_loop(problem):
    """Each step halves the distance from θ to 0.5."""
    slope = jax.grad(lambda theta: (problem.position(theta) - 0.5) ** 2 / 4)
    found = lax.fori_loop(0, 3, lambda _, theta: theta - slope(theta), problem.theta)
    problem.check_number(found, 0.5 - (0.5 - problem.theta) / 8)


def inside_a_solve(problem):
    gtol = problem.options.get("gtol")
    res = jaxcg.minimize(lambda t: (problem.position(t) - 0.5) ** 2, problem.theta, gtol=gtol)
    problem.check_number(res.x, 0.5)
    assert res.success, res.message


# Each with its share of the draws.
SURROUNDINGS = {
    run.__name__: (run, share)
    for run, share in [
        *[(eager, 7), (plain_python, 4), (under_jit, 4), (under_vmap, 3), (under_scan, 2)],
        *[(under_grad, 1), (under_jvp, 1), (grad_under_vmap, 1), (grad_in_a_loop, 2)],
        (inside_a_solve, 1),
    ]
}


def check(seed):
    """Run the program of this seed, and raise if its answer is wrong."""
    plan = draw(seed)
    jax.config.update("jax_enable_x64", plan.dtype == "float64")
    SURROUNDINGS[plan.surroundings][0](Problem(plan))
