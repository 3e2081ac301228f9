"""Parameters as JSON values."""

from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np

from dbn_engine.distributions.accelerated import AcceleratedValues, check_has_speed
from dbn_engine.distributions.durations import FAMILIES, Duration
from dbn_engine.distributions.emission import OBSERVED_FAMILIES, Distribution, EmissionValues, check_row, is_frozen
from dbn_engine.distributions.gaussian import PARTS, GaussianOptions, GaussianValues, check_covariances
from dbn_engine.distributions.logistic import LogisticValues
from dbn_engine.distributions.regression import RegressionValues, check_ridge
from dbn_engine.distributions.table_values import TableValues
from dbn_engine.errors import ModelError, suggest
from dbn_engine.probabilities import SUM_TOLERANCE
from dbn_engine.rows import row_keys

_SCIPY = "scipy.stats."


def encode_distribution(distribution: Any) -> dict[str, Any]:
    if is_frozen(distribution):
        return _encode_frozen(distribution)
    kind = type(distribution)
    name = _full_name(kind) if isinstance(distribution, Distribution) else kind.__name__.lower()
    return {name: {field: np.asarray(value).tolist() for field, value in asdict(distribution).items()}}


def decode_duration(stored: dict[str, Any]) -> Duration:
    ((family, parameters),) = stored.items()
    if family not in FAMILIES:
        raise ModelError(f"{family!r} is no family of distributions; {suggest(family, FAMILIES)}")
    return FAMILIES[family](**parameters)


def encode_values(values: TableValues | GaussianValues | EmissionValues | RegressionValues) -> dict[str, Any]:
    common = {"shape": list(values.shape), "fixed": np.flatnonzero(values.fixed).tolist()}
    if isinstance(values, RegressionValues):
        return _encode_regression(values) | common
    if isinstance(values, EmissionValues):
        return {"kind": "emission", **common, "rows": list(map(encode_distribution, values.rows))}
    if isinstance(values, GaussianValues):
        arrays = {name: getattr(values, name).tolist() for name in ("mean", "cov", "weights")}
        options = {key: own for key, own in asdict(values.learning).items() if own != getattr(GaussianOptions, key)}
        return {"kind": "gaussian", **common, "diagonal": values.diagonal, **arrays, **options}
    arrays = {name: getattr(values, name).tolist() for name in ("given", "starts", "codes", "probabilities")}
    prior = values.prior.tolist() if np.ptp(values.prior) else float(values.prior[0])
    durations = {str(row): encode_distribution(duration) for row, duration in values.durations.items()}
    return {"kind": "table", **common, **arrays, "prior": prior, "durations": durations}


def _encode_regression(values: RegressionValues) -> dict[str, Any]:
    stored = {name: np.asarray(getattr(values, name)).tolist() for name in ("given", "weights", "tied", "ridge")}
    if isinstance(values, AcceleratedValues):
        rows = list(map(encode_distribution, values.durations))
        return {"kind": "accelerated", **stored, "rows": rows, "prior": values.prior}
    own = {
        name: np.asarray(getattr(values, name)).tolist() for name in ("size", "starts", "codes", "intercepts", "prior")
    }
    return {"kind": "logistic", **stored, **own}


def decode_values(stored: dict[str, Any]) -> Any:
    decoders = {"table": _decode_table, "gaussian": _decode_gaussian, "emission": _decode_emission}
    decoders |= {"logistic": _decode_logistic, "accelerated": _decode_accelerated}
    _require(stored["kind"] in decoders, f"its kind {stored['kind']!r} is unknown")
    return decoders[stored["kind"]](stored)


def _integers(stored: Any) -> np.ndarray:
    values = np.array(stored)
    _require(not values.size or (values.dtype.kind == "i" and values.min() >= 0), "codes must be whole numbers")
    return values.astype(np.int64)


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise ModelError(f"a parameter is damaged: {problem}")


def _fixed(stored: dict[str, Any], rows: int) -> np.ndarray:
    fixed = np.zeros(rows, dtype=bool)
    fixed[_integers(stored["fixed"])] = True
    return fixed


def _decode_table(stored: dict[str, Any]) -> TableValues:
    shape, starts, codes = (_integers(stored[name]) for name in ("shape", "starts", "codes"))
    rows = len(starts) - 1
    _require(starts[0] == 0 and starts[-1] == len(codes) and np.diff(starts).min() > 0, "its rows overlap")
    values = TableValues(
        shape=tuple(shape.tolist()),
        given=_integers(stored["given"]).reshape(len(shape) - 1, rows),
        starts=starts,
        codes=codes,
        probabilities=np.array(stored["probabilities"], dtype=float).reshape(codes.shape),
        fixed=_fixed(stored, rows),
        prior=np.broadcast_to(np.array(stored["prior"], dtype=float), codes.shape).copy(),
        durations={int(row): decode_duration(duration) for row, duration in stored["durations"].items()},
    )
    _check_table(values)
    return values


def _check_table(values: TableValues) -> None:
    _require((values.coordinates.max(axis=1) < values.shape).all(), "an entry lies outside its shape")
    cells = row_keys(list(values.coordinates), values.shape, len(values.codes))
    in_order = np.array_equal(np.unique(cells), cells) and len(np.unique(values.keys)) == values.row_count
    _require(in_order, "its entries are out of order")
    sums = values.row_sums(values.probabilities)
    _require(values.probabilities.min() >= 0 and np.abs(sums - 1).max() <= SUM_TOLERANCE, "a row is no distribution")
    _require(0 <= values.prior.min() <= values.prior.max() < np.inf, "its prior is no count")
    filled = values.with_durations(values.durations).probabilities
    agrees = np.allclose(filled, values.probabilities, rtol=0, atol=1e-9)
    _require(agrees, "a row differs from its sojourn-time distribution")


def _decode_gaussian(stored: dict[str, Any]) -> GaussianValues:
    shape = tuple(_integers(stored["shape"]).tolist())
    mean, cov, weights = (np.array(stored[name], dtype=float) for name in ("mean", "cov", "weights"))
    rows, size = mean.shape
    fits = rows == prod(shape) and cov.shape == (rows, size, size) and weights.shape[:-1] == (rows, size)
    _require(fits and all(np.isfinite(part).all() for part in (mean, cov, weights)), "its arrays do not fit")
    check_covariances(cov)
    options = [stored.get(name, 0) for name in ("tied", "prior", "floor")]
    learning = GaussianOptions(tuple(stored.get("learn", PARTS)), *options)
    return GaussianValues(shape, mean, cov, weights, _fixed(stored, rows), bool(stored["diagonal"]), learning)


def _decode_emission(stored: dict[str, Any]) -> EmissionValues:
    shape = tuple(_integers(stored["shape"]).tolist())
    rows = tuple(map(_decode_observed, stored["rows"]))
    _require(len(rows) == prod(shape), "its rows do not fit")
    return EmissionValues(shape, rows, _fixed(stored, len(rows)))


def _decode_regression(stored: dict[str, Any], rows: int, weighted: int) -> dict[str, Any]:
    """The fields that all have. `weighted` is the number of sets of weights."""
    shape = tuple(_integers(stored["shape"]).tolist())
    given = _integers(stored["given"]).reshape(len(shape), rows)
    keys = row_keys(list(given), shape, rows)
    _require((shape > given.T).all() and np.array_equal(np.unique(keys), keys), "its rows are out of order")
    weights, ridge = (np.array(stored[name], dtype=float) for name in ("weights", "ridge"))
    _require(weights.shape[:-1] == (weighted,) and np.isfinite(weights).all(), "its weights do not fit")
    tied = bool(stored["tied"])
    check_ridge(ridge, (weights.shape[1] if tied else weights.size) if stored["kind"] == "accelerated" else None)
    return {
        "shape": shape,
        "given": given,
        "weights": weights,
        "fixed": _fixed(stored, rows),
        "tied": tied,
        "ridge": ridge,
    }


def _decode_logistic(stored: dict[str, Any]) -> LogisticValues:
    size, starts, codes = (_integers(stored[name]) for name in ("size", "starts", "codes"))
    _require(starts[0] == 0 and starts[-1] == len(codes) and np.diff(starts).min() > 0, "its rows overlap")
    intercepts = np.array(stored["intercepts"], dtype=float).reshape(codes.shape)
    common = _decode_regression(stored, len(starts) - 1, len(codes))
    prior = np.broadcast_to(np.array(stored.get("prior", 0), dtype=float), codes.shape).copy()
    _require(0 <= prior.min() <= prior.max() < np.inf, "its prior is no count")
    values = LogisticValues(**common, size=int(size), starts=starts, codes=codes, intercepts=intercepts, prior=prior)
    in_order = codes.max() < size and (np.diff(values.entry_rows * size + codes) > 0).all()
    _require(in_order and np.isfinite(intercepts).all(), "its entries do not fit")
    return values


def _decode_accelerated(stored: dict[str, Any]) -> AcceleratedValues:
    durations = tuple(map(decode_duration, stored["rows"]))
    for duration in durations:
        check_has_speed(duration, "a row")
    _require(durations and 0 <= stored["prior"] < np.inf, "it has no row, or its prior is no precision")
    common = _decode_regression(stored, len(durations), len(durations))
    return AcceleratedValues(**common, durations=durations, prior=float(stored["prior"]))


def _in_scipy(name: str) -> Any:
    from scipy import stats

    found = vars(stats).get(name)
    return found if isinstance(found, stats.rv_continuous | stats.rv_discrete) else None


def _encode_frozen(frozen: Any) -> dict[str, Any]:
    if type(frozen.dist) is not type(_in_scipy(frozen.dist.name)):
        raise ModelError(f"{type(frozen.dist).__name__} is no named distribution of scipy.stats, so it cannot be saved")
    keywords = {name: float(value) for name, value in frozen.kwds.items()}
    return {_SCIPY + frozen.dist.name: {"args": list(map(float, frozen.args)), "kwds": keywords}}


def _decode_observed(stored: dict[str, Any]) -> Any:
    """A file never imports code, so it can name only a class that the program has defined. That may have moved."""
    ((name, fields),) = stored.items()
    if name in OBSERVED_FAMILIES:
        return OBSERVED_FAMILIES[name](**fields)
    if name.startswith(_SCIPY):
        _require(family := _in_scipy(name.removeprefix(_SCIPY)), f"{name} is no distribution")
        check_row(frozen := family(*fields["args"], **fields["kwds"]))
        return frozen
    defined = {_full_name(kind): kind for kind in _subclasses(Distribution)}
    found = [name] if name in defined else [one for one in defined if one.split(".")[-1] == name.split(".")[-1]]
    if len(found) != 1:
        raise ModelError(f"it needs the distribution {name}; import or define that class before loading")
    return defined[found[0]](**{key: np.array(one) if isinstance(one, list) else one for key, one in fields.items()})


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclasses(base: Any) -> list[type]:
    return [found for kind in base.__subclasses__() for found in (kind, *_subclasses(kind))]
