"""From what a link returns for one batch to its totals, for each method and user."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sionna_diffusion.core._checks import check_data
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.evaluation._points import Settings
from sionna_diffusion.evaluation._tallies import Tally, Totals

#: A fingerprint has one value for each of so many groups of examples.
_NUM_GROUPS = 32


def tally_of(result: Any, settings: Settings, batch: int) -> Tally:
    """Counts as ``sim_ber`` does: a block is the last axis. A method without a name is ""."""
    if isinstance(result, tuple | list) and len(result) >= 2:
        wrong = {m: _wrong(result[0], b_hat, settings) for m, b_hat in _by_method(result[1])}
        result = result[2] if len(result) > 2 and isinstance(result[2], Mapping) else {}
    elif isinstance(result, Mapping) and result:
        wrong = {}
    else:
        raise ValueError(
            f"The link returned {result!r:.40}; return (b, b_hat), a dict of named metrics, or "
            "(b, b_hat, metrics)."
        )
    metrics = {(k, m): _metric(k, x) for k, value in result.items() for m, x in _by_method(value)}
    methods = list(wrong or dict.fromkeys(m for _, m in metrics if m) or [""])
    if strays := [m for _, m in metrics if m and m not in methods]:
        raise ValueError(f"The link returned a metric of {strays[0]!r}, but not its decisions.")
    shapes: dict[str, Any] = {f"{k} {m}".strip(): list(x.shape) for (k, m), x in metrics.items()}
    shapes |= {f"b_hat {m}".strip(): [list(x.shape) for x in own] for m, own in wrong.items()}
    num_users = _num_users(wrong, metrics) if settings.per_user else 1

    tally = Tally([], shapes, {}, batch)
    for user in range(num_users):
        users = np.s_[user : user + 1] if settings.per_user else np.s_[:]
        errors = {method: _errors(own[users]) for method, own in wrong.items()}
        for method in methods:
            label: dict[str, Any] = {"method": method} if method else {}
            label |= {"user": user} if settings.per_user else {}
            values = {
                name: _each(x[:, users] if x.shape[1:2] == (num_users,) else x)
                for (name, owner), x in metrics.items()
                if owner in ("", method)
            }
            moments = {k: [len(x), x.mean(), len(x) * x.var()] for k, x in values.items()}
            counts = _counts(wrong[method][users], errors, method) if wrong else {}
            tally.rows.append(Totals(label, counts, moments))
            for name, x in (values | errors.get(method, {})).items():
                groups = np.bincount(np.arange(len(x)) % _NUM_GROUPS, x)
                tally.fingerprint[tally.rows[-1].name_of(name)] = groups.tolist()
    return tally


def _by_method(value: Any) -> list[tuple[str, Any]]:
    if not isinstance(value, Mapping):
        return [("", value)]
    if not value or not all(isinstance(name, str) and name for name in value):
        raise ValueError(f"The link named its methods {list(value)}; use one or more strings.")
    return list(value.items())


def _wrong(b: Any, b_hat: Any, settings: Settings) -> list[np.ndarray]:
    """Which bits are wrong, for each user if they are a list or are counted apart."""
    if isinstance(b, list | tuple) and b and len(getattr(b[0], "shape", ())) > 1:
        if not isinstance(b_hat, list | tuple) or len(b_hat) != len(b):
            raise ValueError(f"b is a list of {len(b)} users' bits, so b_hat must be one too.")
        return [_differences(*pair, settings.soft_estimates) for pair in zip(b, b_hat, strict=True)]
    wrong = _differences(b, b_hat, settings.soft_estimates)
    if settings.per_user and wrong.ndim < 3:
        raise ValueError(f"b has shape {wrong.shape}; per_user needs [batch_size, num_users, ...].")
    return list(np.moveaxis(wrong, 1, 0)) if settings.per_user else [wrong]


def _differences(b: Any, b_hat: Any, is_soft: bool) -> np.ndarray:
    b, b_hat = to_numpy(b), to_numpy(b_hat)
    if b.shape != b_hat.shape or not b.size or not b.ndim:
        raise ValueError(
            f"The link returned b of shape {b.shape} and b_hat of shape {b_hat.shape}; they must "
            "be equal, [batch_size, ..., num_bits]."
        )
    if is_soft and np.isnan(b_hat).any():
        raise ValueError("b_hat holds nan; an LLR must be a number.")
    decisions = b_hat > 0 if is_soft else check_data("b_hat", b_hat)
    if not is_soft and np.any(decisions != np.rint(decisions)):
        raise ValueError("b_hat holds fractions; if these are LLRs, pass soft_estimates=True.")
    return np.atleast_2d(b != decisions)


def _metric(name: Any, value: Any) -> np.ndarray:
    values = np.atleast_1d(check_data(f"The metric {name!r}", value))
    if np.iscomplexobj(values) or not isinstance(name, str):
        raise ValueError(f"The metric {name!r} must be real and have a string as its name.")
    return values


def _num_users(wrong: dict[str, list[np.ndarray]], metrics: dict[Any, np.ndarray]) -> int:
    counts = {len(own) for own in wrong.values()}
    counts = counts or {x.shape[1] for x in metrics.values() if x.ndim > 1}
    if len(counts) != 1:
        raise ValueError("per_user needs metrics of the shape [batch_size, num_users, ...].")
    return counts.pop()


def _each(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1).mean(axis=1, dtype=np.float64)


def _errors(wrong: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Of each example."""
    per_block = np.hstack([np.count_nonzero(x, axis=-1).reshape(len(x), -1) for x in wrong])
    return {"bit_errors": per_block.sum(axis=1), "block_errors": (per_block > 0).sum(axis=1)}


def _counts(wrong: list[np.ndarray], errors: dict[str, Any], method: str) -> dict[str, int]:
    counts = {"num_examples": len(wrong[0]), "num_bits": sum(x.size for x in wrong)}
    counts["num_blocks"] = sum(x.size // x.shape[-1] for x in wrong)
    for name, own in errors[method].items():
        counts[name] = int(own.sum())
        for other, theirs in errors.items():
            key = f"squared_{name}" if other == method else f"{name} times {other}"
            counts[key] = int(own @ theirs[name])
    return counts
