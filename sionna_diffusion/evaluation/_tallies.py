"""Running totals of one point of a sweep, and their 95% confidence intervals.

The independent unit is the *example*, a row of the batch. Errors inside one may cluster freely.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special

_TAIL = 0.025
#: Fewer examples tell too little of their spread to stop on an interval.
_MIN_EXAMPLES = 30
#: Each error rate, and what it counts.
RATES = {"ber": "bit", "bler": "block"}
COUNTS = ("block_errors", "num_blocks", "bit_errors", "num_bits")


def rate_interval(errors: int, squares: int, total: int, num_examples: int) -> tuple[float, float]:
    """Clopper and Pearson's interval, at the sample size that the clustering leaves.

    ``squares`` is the sum over the examples of their squared error counts. Where the spread is
    unknown, as with no errors, an example counts as one trial.
    """
    rate = errors / total
    scatter = num_examples * squares - errors**2
    trials = float(num_examples)
    if scatter > 0 and total > num_examples:
        variance = scatter / (num_examples - 1) / total**2
        # The spread is learned from the examples with errors, so few bursts say little of it.
        freedom = min(num_examples - 1, 2 * errors**2 / squares)
        widening = (special.stdtrit(freedom, _TAIL) / special.ndtri(_TAIL)) ** 2
        trials = float(np.clip(rate * (1 - rate) / (variance * widening), num_examples, total))
    hits = rate * trials
    low = special.betaincinv(hits, trials - hits + 1, _TAIL) if errors else 0.0
    high = special.betainccinv(hits + 1, trials - hits, _TAIL) if errors < total else 1.0
    return float(low), float(high)


def _metric_interval(name: str, count: int, mean: float, deviations: float) -> tuple[float, float]:
    """Student's. What has never varied may yet be a rare event, of a size that is unknown."""
    if deviations > count * (1e-13 * mean) ** 2:
        margin = -special.stdtrit(count - 1, _TAIL) * math.sqrt(deviations / (count - 1) / count)
        return mean - margin, mean + margin
    if name in RATES and mean in (0, 1):
        return rate_interval(int(count * mean), 0, count, count)
    return math.nan, math.nan


@dataclasses.dataclass
class Totals:
    """The totals of one method and user, which ``label`` names if the link has several."""

    label: dict[str, Any]
    #: Sums over the examples: `COUNTS`, their squares, and products with other methods' errors.
    counts: dict[str, int]
    #: For each metric: its count, its mean and the sum of its squared deviations.
    moments: dict[str, list[Any]]

    def name_of(self, result: str) -> str:
        """With the method and the user."""
        return ", ".join([result, *(f"{key} {value}" for key, value in self.label.items())])

    def merged(self, other: "Totals") -> "Totals":
        """The totals of both."""
        moments = {}
        for name, (count, mean, deviations) in self.moments.items():
            added, other_mean, other_deviations = other.moments[name]
            step, share = other_mean - mean, added / (count + added)
            deviations += other_deviations + step**2 * count * share
            moments[name] = [count + added, mean + step * share, deviations]
        return Totals(self.label, {k: n + other.counts[k] for k, n in self.counts.items()}, moments)

    def results(self) -> dict[str, tuple[float, float, float]]:
        """Each rate and metric, with its lower and upper bound."""
        counts, results = self.counts, {}
        for name, unit in RATES.items() if counts else ():
            errors, squares = counts[f"{unit}_errors"], counts[f"squared_{unit}_errors"]
            total = counts[f"num_{unit}s"]
            bounds = rate_interval(errors, squares, total, counts["num_examples"])
            results[name] = errors / total, *bounds
        return results | {k: (m[1], *_metric_interval(k, *m)) for k, m in self.moments.items()}

    def is_narrow(self, width: float) -> bool:
        """Whether all intervals are: an error rate's as a share of it, a metric's in its unit."""
        sizes = [self.counts.get("num_examples", math.inf), *(m[0] for m in self.moments.values())]
        return min(sizes) >= _MIN_EXAMPLES and all(
            high - low <= width * (1 if name in self.moments else value)
            for name, (value, low, high) in self.results().items()
        )

    def correlation(self, other: "Totals", unit: str) -> float:
        """Between the errors that two methods make in the same example."""
        count, errors = self.counts["num_examples"], f"{unit}_errors"
        product = self.counts[f"{errors} times {other.label['method']}"]
        scatters = [
            count * r.counts[f"squared_{errors}"] - r.counts[errors] ** 2 for r in (self, other)
        ]
        covariance = count * product - self.counts[errors] * other.counts[errors]
        return covariance / math.sqrt(math.prod(scatters)) if all(scatters) else math.nan


@dataclasses.dataclass
class Tally:
    """All rows of a point, and the batch by which its link can be told from another."""

    rows: list[Totals]
    #: Of the link's outputs. This and the fingerprint are empty if format version 1 stored them.
    shapes: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: The errors and metrics of groups of examples in the batch of that number.
    fingerprint: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    batch: int = 0

    def merged(self, other: "Tally") -> "Tally":
        """The totals of both, and the fingerprint that has more to show."""
        if change := self.other_outputs(other):
            raise ValueError(f"The link's outputs changed between batches: {change}.")
        rows = {str(row.label): row for row in other.rows}
        best = max(self, other, key=lambda t: sum(map(np.count_nonzero, t.fingerprint.values())))
        merged = [row.merged(rows[str(row.label)]) for row in self.rows]
        return Tally(merged, other.shapes, best.fingerprint, best.batch)

    def other_outputs(self, other: "Tally") -> str | None:
        """In words, how the names or shapes of a later batch's outputs differ from these."""
        before, after = (t.shapes if self.shapes else t._contents() for t in (self, other))
        return None if before == after else f"it returned {before}, and now {after}"

    def _contents(self) -> dict[str, Any]:
        counts, moments = self.rows[0].counts, self.rows[0].moments
        sizes = {k: counts[k] / counts["num_examples"] for k in COUNTS[1::2] if counts}
        return sizes | {"rows": len(self.rows), "metrics": sorted(moments)}

    def table(self) -> list[dict[str, Any]]:
        """The point's rows of a table. A rate with no errors is NaN, with an upper bound."""
        table = []
        for row in self.rows:
            columns = dict(row.label)
            for name, (value, low, high) in row.results().items():
                value = value if value or name in row.moments else math.nan
                columns |= {name: value, f"{name}_low": low, f"{name}_high": high}
            if row.counts:
                columns["status"] = "measured" if row.counts["bit_errors"] else "no errors"
                columns |= {name: row.counts[name] for name in COUNTS}
                for other in self.rows:
                    if other is not row and other.label.get("user") == row.label.get("user"):
                        for name, unit in RATES.items():
                            column = f"{name}_correlation_{other.label['method']}"
                            columns[column] = row.correlation(other, unit)
            table.append(columns)
        return table


def restored_tally(totals: dict[str, Any]) -> Tally:
    """The tally of stored totals, unless they are incomplete or impossible."""
    if "rows" not in totals:  # Format version 1 had either counts or moments.
        moments = totals.pop("moments", {})
        totals = {"rows": [{"label": {}, "counts": totals, "moments": moments}]}
    tally = Tally([Totals(**row) for row in totals.pop("rows")], **totals)
    if not tally.rows or not all(map(_is_possible, tally.rows)):
        raise ValueError("its totals are impossible")
    tally.table()  # Fails on a missing product.
    tally.fingerprint = {k: list(map(float, v)) for k, v in tally.fingerprint.items()}
    return tally


def _is_possible(row: Totals) -> bool:
    if any(count < 1 or deviations < 0 for count, _, deviations in row.moments.values()):
        return False
    if not (counts := row.counts):
        return bool(row.moments)
    block_errors, blocks, bit_errors, bits = (counts[name] for name in COUNTS)
    return (
        all(type(count) is int for count in counts.values())
        and 0 < counts["num_examples"] <= blocks <= bits
        and 0 <= block_errors <= min(blocks, counts["squared_block_errors"])
        and block_errors <= bit_errors <= min(bits, counts["squared_bit_errors"])
    )
