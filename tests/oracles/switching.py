"""A switching linear system solved by listing every path of modes, each as one large normal law."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from dbn_engine import DBN, Gaussian, Table


@dataclass
class Switching:
    """x = b + A x.prev + N(0, Q), from N(x0, P0); y = d + C x + N(0, R). All but x0 and P0 are by mode."""

    start: np.ndarray
    moves: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    b: np.ndarray
    A: np.ndarray
    Q: np.ndarray
    d: np.ndarray
    C: np.ndarray
    R: np.ndarray

    @staticmethod
    def random(random, moves, size=2, sensors=2):
        modes = len(moves)

        def cov(*shape):
            root = random.normal(size=(*shape, shape[-1]))
            return root @ root.swapaxes(-1, -2) / shape[-1] + 0.1 * np.eye(shape[-1])

        hidden = random.normal(size=(modes, size)), random.normal(0, 0.5, (modes, size, size)), cov(modes, size)
        seen = random.normal(size=(modes, sensors)), random.normal(size=(modes, sensors, size)), cov(modes, sensors)
        return Switching(
            random.dirichlet(np.full(modes, 3)), np.array(moves), random.normal(size=size), cov(size), *hidden, *seen
        )

    def network(self):
        net = DBN()
        y, x = net.continuous("y", self.d.shape[1]), net.continuous("x", len(self.x0))
        mode = net.discrete("mode", range(len(self.start)))
        mode.define(Table([mode.prev], self.moves), initial=self.start)
        x.define(Gaussian([mode, x.prev], self.b, self.Q, weights=self.A), initial=Gaussian([], self.x0, self.P0))
        y.define(Gaussian([mode, x], self.d, self.R, weights=self.C))
        return net

    def _given(self, path, y):
        """The log-density of the readings, and the law of all x and y together."""
        steps, size = len(path), len(self.x0)
        links = np.zeros((steps * size, steps * size))
        for step, mode in list(enumerate(path))[1:]:
            links[step * size : (step + 1) * size, (step - 1) * size : step * size] = self.A[mode]
        total = np.linalg.inv(np.eye(len(links)) - links)
        both = np.vstack([total, linalg.block_diag(*self.C[path]) @ total])
        mean = both @ np.concatenate([self.x0, *self.b[path[1:]]]) + np.append(np.zeros(len(links)), self.d[path])
        cov = both @ linalg.block_diag(self.P0, *self.Q[path[1:]]) @ both.T + linalg.block_diag(
            0 * links, *self.R[path]
        )
        seen = len(links) + np.flatnonzero(~np.isnan(y.ravel()))
        if not len(seen):
            return 0.0, mean, cov
        values, own = y[~np.isnan(y)], cov[np.ix_(seen, seen)]
        gain = np.linalg.solve(own, cov[seen]).T
        return (
            stats.multivariate_normal.logpdf(values, mean[seen], own),
            mean + gain @ (values - mean[seen]),
            cov - gain @ cov[seen],
        )

    def posterior(self, y):
        """The log-likelihood, each path with its chance, and by step: P(mode), and the means and covariances."""
        steps, size = len(y), len(self.x0)
        paths = np.array(list(itertools.product(range(len(self.start)), repeat=steps)))
        priors = self.start[paths[:, 0]] * self.moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        paths, priors = paths[priors > 0], priors[priors > 0]
        logs, means, covs = map(np.array, zip(*(self._given(path, y) for path in paths), strict=True))
        chances = special.softmax(logs + np.log(priors))
        mean = chances @ means
        cov = np.tensordot(chances, covs, 1) + ((means - mean).T * chances) @ (means - mean)
        places = np.split(np.arange(len(mean)), [steps * size])
        rows = {name: own.reshape(steps, -1) for name, own in zip("xy", places, strict=True)}
        return {
            "log_likelihood": special.logsumexp(logs, b=priors),
            "paths": paths,
            "chances": chances,
            "mode": np.tensordot(chances, np.eye(len(self.start))[paths], 1),
            **{name: (mean[own], cov[own[:, :, None], own[:, None]]) for name, own in rows.items()},
        }
