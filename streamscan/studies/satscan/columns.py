"""SaTScan's result files in columns: clusters (.col), their locations (.gis) and cases (.sci), and risks (.rr)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.units import DAY
from streamscan.ingest.geography import distances
from streamscan.scans.counts.laws import merged_until
from streamscan.scans.study.analysis import Cylinder
from streamscan.scans.study.zones import squeezed
from streamscan.studies.cylinders import StudyResult

Cells = dict[str, str]
MISSING = "n/a"
_WIDTHS = {"LOC_ID": 32, "START_DATE": 18, "END_DATE": 18, "PCT_CASES": 6, "GINI_CLUST": 2}
_WIDTH = 20
_IN_LOCATIONS = {"OBSERVED": "OBS", "EXPECTED": "EXP", "ODE": "ODE", "REL_RISK": "RR", "POPULATION": "POP"}
_AXES = {True: ("LATITUDE", "LONGITUDE", "LOC_LAT", "LOC_LONG"), False: ("X", "Y", "LOC_X", "LOC_Y")}


def as_text(columns: list[str], rows: list[Cells], headed: bool) -> str:
    """Fixed widths, with at least one space between cells."""
    widths = [_WIDTHS.get(name, _WIDTH) for name in columns]
    widths = [max([width, *(len(row[name]) + 1 for row in rows)]) for name, width in zip(columns, widths, strict=True)]
    lines = [columns] * headed + [[row[name] for name in columns] for row in rows]
    return "".join("".join(map(str.ljust, line, widths)) + "\n" for line in lines)


def number(value: float, digits: int = 2) -> str:
    """So many decimals or, below one, so many significant digits."""
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return "infinity" if value else "0"
    return f"{value:.{min(digits + max(0, -1 - math.floor(math.log10(abs(value)))), 17)}f}"


class ResultColumns:
    """Each method gives the rows of one cluster. Their columns depend only on the analysis."""

    def __init__(self, result: StudyResult, with_gumbel: bool) -> None:
        self.result, self.with_gumbel = result, with_gumbel
        self.score, self.geography = result.detector.score, result.places.geography
        self.has_categories = self.score in ("ordinal", "multinomial")
        self.has_amounts = len(result.models) == 1 and not self.has_categories
        plain = self.geography.links is None and not self.geography.rings and not result.detector.is_temporal
        self.coordinates = self.geography.coordinates if plain else None
        self.statistic = "TEST_STAT" if self.score == "permutation" or result.detector.trend == "stratified" else "LLR"
        self._people = [self._mean_population(stream) for stream in result.streams]

    def cluster(self, rank: int, cluster: Cylinder) -> Iterator[Cells]:
        result, temporal = self.result, self.result.detector.is_temporal
        row = {"CLUSTER": str(rank), "LOC_ID": "All" if temporal else result.names(cluster.places[:1])[0]}
        row |= self._shape(cluster) | {
            "START_DATE": self._date(cluster.start, 0),
            "END_DATE": self._date(cluster.end, 1),
        }
        row |= {"NUMBER_LOC": str(len(cluster.places))}
        row[self.statistic] = f"{cluster.score / result.scan.zones.rings.penalties[cluster.ring]:.6f}"
        if result.detector.ellipses:
            row["TEST_STAT"] = f"{cluster.score:.6f}"
        yield (
            row
            | self._significance(cluster)
            | (self.amounts(0, cluster) if self.has_amounts else {})
            | {"GINI_CLUST": "F"}
        )

    def locations(self, rank: int, cluster: Cylinder) -> Iterator[Cells]:
        shared = {"CLUSTER": str(rank)} | self._significance(cluster) | self._prefixed("CLU", cluster, cluster.places)
        for place in cluster.places.tolist():
            row = (
                {"LOC_ID": "".join(self.result.names([place]))}
                | shared
                | self._prefixed("LOC", cluster, np.array([place]))
            )
            if self.coordinates is not None:
                row |= self._position(self.coordinates[place], _AXES[self.geography.on_sphere][2:])
            yield row | {"GINI_CLUST": "F"}

    def cases(self, rank: int, cluster: Cylinder) -> Iterator[Cells]:
        for data_set in range(len(self.result.models)):
            rows = self._categories(data_set, cluster) if self.has_categories else [self.amounts(data_set, cluster)]
            for category, row in enumerate(rows, 1):
                if self.score == "bernoulli":
                    observed = self.result.sums(data_set, cluster)[0]
                    row["PCT_CASES"] = number(100 * _ratio(observed[0], observed.sum()), 1)
                row = {name: cell if data_set in cluster.data_sets else MISSING for name, cell in row.items()}
                row.pop("POPULATION", None)
                yield {"CLUSTER": str(rank), "DATASET": str(data_set + 1), "CATEGORY": str(category)} | row

    def risks(self) -> Iterator[Cells]:
        """Of every location, over the whole study period."""
        result, whole = self.result, self.nowhere()._replace(end=self.result.scan.slices)
        for data_set, place in np.ndindex(len(result.models), len(result.places)):
            row = {"LOC_ID": result.places.names[place]} | (
                {"DATASET": str(data_set + 1)} if len(result.models) > 1 else {}
            )
            if self.score == "normal":
                values = result.values(data_set, whole, np.array([place]))[0]
                spread = np.sqrt(_ratio(_squares(values), max(len(values) - 1, 1)))
                yield row | {"MEAN": number(_ratio(values.sum(), len(values))), "STD": number(spread)}
            else:
                yield row | _risk(*result.sums(data_set, whole, np.array([place]))[:, 0])

    def nowhere(self) -> Cylinder:
        """Stands in for a cluster, to give the columns of a file that has no rows."""
        return Cylinder(0.0, 1, 0, np.array([0]), 0, 1, np.array([0]))

    def amounts(self, data_set: int, cluster: Cylinder, places: Ints | None = None) -> Cells:
        if self.score == "normal":
            inside, outside = self.result.values(data_set, cluster, places)
            variance = _ratio(_squares(inside) + _squares(outside), len(inside) + len(outside) - 1)
            means = {"MEAN_IN": _ratio(inside.sum(), len(inside)), "MEAN_OUT": _ratio(outside.sum(), len(outside))}
            spread = {"VARIANCE": variance, "STD": math.sqrt(variance)}
            return {"OBSERVED": str(len(inside))} | {name: number(value) for name, value in (means | spread).items()}
        sums = self.result.sums(data_set, cluster, places)
        row = _risk(*sums[:, 0])
        if self.score not in ("kulldorff", "bernoulli"):
            del row["REL_RISK"]
        if self.score == "bernoulli":
            row["POPULATION"] = number(sums[0].sum())
        elif (people := self._people[data_set]) is not None:
            row["POPULATION"] = number(people[cluster.places if places is None else places].sum())
        return row

    def _prefixed(self, prefix: str, cluster: Cylinder, places: Ints) -> Cells:
        if not self.has_amounts:
            return {}
        names = _IN_LOCATIONS | (
            {"MEAN_IN": "MEAN_I", "MEAN_OUT": "MEAN_O"} if prefix == "CLU" else {"MEAN_IN": "MEAN"}
        )
        return {
            f"{prefix}_{names[name]}": cell for name, cell in self.amounts(0, cluster, places).items() if name in names
        }

    def _categories(self, data_set: int, cluster: Cylinder) -> list[Cells]:
        """Ordered categories that the score merged share their ratios."""
        sums = self.result.sums(data_set, cluster)
        rows: list[Cells] = []
        while (first := len(rows)) < sums.shape[1]:
            stop = merged_until(sums, first, sums.shape[1], cluster.sign) if self.score == "ordinal" else first + 1
            for observed, expected, _ in sums[:, first:stop].T:
                own = {"OBSERVED": f"{observed:.0f}", "EXPECTED": number(expected)}
                share = {"PCT_CASES": number(100 * _ratio(observed, sums[0].sum()), 1)}
                rows.append(_risk(*sums[:, first:stop].sum(axis=1)) | own | share)
        return rows

    def _significance(self, cluster: Cylinder) -> Cells:
        result, maxima = self.result, self.result.maxima
        p_value, digits = result.p_value(cluster) or math.nan, len(str(result.monitor.study.replicates))
        row = {"P_VALUE": number(p_value, digits)}
        if result.detector.is_prospective:
            days = (result.monitor.study.frequency or result.monitor.slice).ms / DAY / max(p_value, 1e-17)
            row["RECURR_INT"] = f"{days:.0f}" if maxima else MISSING
        if self.with_gumbel:
            row["GBL_PVALUE"] = number(maxima.p_value(cluster.score, gumbel=True)) if maxima else MISSING
        return row

    def _shape(self, cluster: Cylinder) -> Cells:
        if self.coordinates is None:
            return {}
        zones, on_sphere = self.result.scan.zones, self.geography.on_sphere
        shape, index = divmod(cluster.ring, zones.centres)
        centre = (self.coordinates if self.geography.centres is None else self.geography.centres)[index]
        points, (ratio, angle) = self.coordinates[cluster.places], zones.shapes[shape]
        radius = distances(squeezed(points, ratio, angle), squeezed(centre, ratio, angle), on_sphere).max()
        sizes = {"RADIUS": radius}
        if self.result.detector.ellipses:
            sizes = {
                "E_MINOR": radius,
                "E_MAJOR": radius * ratio,
                "E_ANGLE": angle - 180 * (angle > 90),
                "E_SHAPE": ratio,
            }
        sizes["SPAN"] = max(distances(points, point, on_sphere).max() for point in points)
        return self._position(centre, _AXES[on_sphere][:2]) | {name: number(size) for name, size in sizes.items()}

    def _position(self, point: Floats, names: tuple[str, ...]) -> Cells:
        style = ".6f" if self.geography.on_sphere else ".15g"
        return {name: format(value, style) for name, value in zip(names, point, strict=True)}

    def _date(self, edge: int, before: int) -> str:
        day = self.result.calendar.local(int(self.result.table.edges[edge]) - before)
        return f"{day.year}/{day.month}/{day.day}"

    def _mean_population(self, stream: str) -> Floats | None:
        if not (censuses := self.geography.censuses.get(stream)) or self.result.detector.is_temporal:
            return None
        period = self.result.table.edges[None, [0, -1]] / DAY
        return censuses.person_days(period, [()], self.result.places.names)[0, 0] / np.ptp(period)


def _risk(observed: float, expected: float, total: float) -> Cells:
    ratio = _ratio(observed, expected)
    outside = _ratio(total - observed if total - observed > 1e-9 * total else 0, total - expected)
    return {
        "OBSERVED": f"{observed:.0f}",
        "EXPECTED": number(expected),
        "ODE": number(ratio),
        "REL_RISK": number(_ratio(ratio, outside)),
    }


def _ratio(above: Any, below: Any) -> float:
    return float(above / below) if below else math.inf if above > 0 else math.nan


def _squares(values: Floats) -> float:
    return float(values.var() * len(values)) if len(values) else 0.0
