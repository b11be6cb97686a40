"""A parameter file as the keys of a monitor. `scan` runs those keys, and `init` prints them."""

import math
import re
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streamscan.config.base import KeyProblem
from streamscan.config.monitor import MonitorSettings
from streamscan.config.study import MAX_REPLICATES, SatscanFile
from streamscan.detectors.counts.cylinders import check_fit
from streamscan.detectors.counts.settings import MEASURES, CircleSettings
from streamscan.errors import InputError
from streamscan.ingest.satscan.cases import numbered_covariates
from streamscan.ingest.satscan.rows import TextRows
from streamscan.studies.satscan.keys import refusals
from streamscan.studies.satscan.parameters import Parameters

_ANALYSES = {1: "spatial", 2: "temporal", 3: "retrospective", 4: "prospective", 6: "prospective-temporal"}
_OTHER_ANALYSES = {5: "spatial variation in temporal trends", 7: "the seasonal analysis"}
_MODELS = dict(enumerate(("kulldorff", "bernoulli", "permutation", "ordinal", "exponential", "normal"))) | {
    7: "multinomial"
}
_OTHER_MODELS = {
    code: f"the {name} model"
    for code, name in ((6, "continuous Poisson"), (8, "rank"), (9, "uniform time"), (10, "batched"))
}
_UNITS = {1: "y", 2: "mo", 3: "d"}
_GENERIC = {4: "generic time"}
_FREQUENCIES = {0: None, 1: (1, "d"), 2: (1, "w"), 3: (1, "mo"), 4: (3, "mo"), 5: (1, "y")}
_ZONE_FILES = {
    "centers": ("UseGridFile", "GridFile"),
    "network": ("UseLocationsNetworkFile", "LocationsNetworkFilename"),
    "neighbors": ("UseNeighborsFile", "NeighborsFilename"),
    "population": ("UseMaxCirclePopulationFileOption", "MaxCirclePopulationFile"),
}
# The parameter to point at when a monitor's key is at fault.
_ORIGINS = {
    "analysis": "AnalysisType",
    "score": "ModelType",
    "slice": "TimeAggregationLength",
    "window": "MaxTemporalSize",
    "min_window": "MinimumTemporalClusterSize",
    "weekdays": "AdjustForWeeklyTrends",
    "trend": "TimeTrendAdjustmentType",
    "ellipses": "SpatialWindowShapeType",
    "radius": "UseDistanceFromCenterOption",
    "max_share": "MaxSpatialSizeInPopulationAtRisk",
    "covariates": "CaseFile",
    "first_day": "StartDate",
    "last_day": "EndDate",
    **{key: switch for key, (switch, _) in _ZONE_FILES.items()},
}


class Translation:
    def __init__(self, path: Path) -> None:
        self.parameters = p = Parameters(path)
        self.analysis = p.choice("AnalysisType", 1, _ANALYSES, _OTHER_ANALYSES)
        self.score = p.choice("ModelType", 0, _MODELS, _OTHER_MODELS)
        self.direction = p.choice("ScanAreas", 1, {1: "high", 2: "low", 3: "both"})
        self.precision = p.choice("PrecisionCaseTimes", 1, {code: code for code in range(4)}, _GENERIC)
        self.first, self.last = p.day("StartDate", "2000/1/1"), p.day("EndDate", "2000/12/31")
        self.has_places = not self.analysis.endswith("temporal")
        if refused := refusals(p, self._heeded()):
            raise InputError("\n".join(refused))
        if self.last < self.first:
            raise p.fault("EndDate", f"comes before the start, {self.first}")
        self.detector: dict[str, Any] = {"kind": "circle", "score": self.score, "analysis": self.analysis}
        self.keys: dict[str, Any] = {"name": "".join(filter(str.isprintable, path.stem))[:100] or "analysis"}
        """Those of the monitor."""
        self._data_sets()
        self._places()
        self._time()
        self._adjustments()
        self._inference()
        self.keys["detectors"] = [self.detector]
        self.settings = self._validated()

    def _heeded(self) -> set[str]:
        """The kinds of analysis that this one belongs to, as `keys.REFUSED` names them."""
        spatial, p = self.analysis == "spatial", self.parameters
        kinds = {
            "all": True,
            "places": self.has_places,
            "spatial": spatial,
            "space-time": self.has_places and not spatial,
            "prospective": self.analysis.startswith("prospective"),
            "retrospective": self.analysis in ("retrospective", "temporal"),
            "poisson": self.score == "kulldorff",
            "gini": spatial and self.score in ("kulldorff", "bernoulli"),
            "secondary": self.has_places and p.flag("ReportHierarchicalClusters", True),
            "high": self.direction != "low" and p.number("RiskThresholdHighClusters", 1) != 1,
            "low": self.direction != "high" and p.number("RiskThresholdLowClusters", 1) != 1,
        }
        return {kind for kind, holds in kinds.items() if holds}

    def _data_sets(self) -> None:
        p, data_sets, covariates = self.parameters, [], 0
        numbers = [int(found[1]) for key in p.entries if (found := re.fullmatch(r"casefile(\d+)", key)) and p.text(key)]
        if numbers:
            p.choice("MultipleDataSetsPurposeType", 0, {0: "multivariate"}, {1: "adjustment by several data sets"})
            self.detector["combine"] = "separate"
        names = [p.text(f"DataSet{number}-Name") for number in (1, *sorted(numbers))]
        for index, suffix in enumerate(("", *map(str, sorted(numbers)))):
            own = names[index] if all(names) and len(set(names)) == len(names) else f"data set {index + 1}"
            data_set: dict[str, Any] = {"name": own} if numbers else {}
            data_set["cases"] = cases = self._file(f"CaseFile{suffix}")
            if self.score == "bernoulli":
                data_set["controls"] = self._file(f"ControlFile{suffix}")
            if self.score == "kulldorff" and (self.has_places or p.text(f"PopulationFile{suffix}")):
                data_set["population"] = self._file(f"PopulationFile{suffix}")
            if not self.precision:
                data_set["dated"] = False
            if self.score in ("kulldorff", "permutation"):
                covariates = max(covariates, self._covariates(cases, data_set.get("population"), suffix))
            data_sets.append(data_set)
        self.keys["data_sets"] = data_sets
        if covariates:
            self.detector["covariates"] = numbered_covariates(covariates)
        if self.score in MEASURES:
            self.keys["measure"] = MEASURES[self.score]

    def _covariates(self, cases: Any, population: Any, suffix: str) -> int:
        """SaTScan adjusts for every column that follows those it needs."""

        def extra(file: Any, names: list[str]) -> int:
            source = SatscanFile.model_validate(file if isinstance(file, dict) else {"path": file})
            return TextRows(source, names, None, first_only=True).width - len(names)

        count = extra(cases, ["location", "cases", *["date"] * bool(self.precision)])
        if population and (own := extra(population, ["location", "date", "population"])) != count:
            raise self.parameters.fault(f"PopulationFile{suffix}", f"has {own} covariates, but the cases have {count}")
        return count if population or self.score == "permutation" else 0

    def _file(self, key: str) -> str | dict[str, Any]:
        """The path alone, or with the layout that SaTScan's import wizard saved."""
        p, path = self.parameters, str(self.parameters.input_path(key).absolute())
        if not p.word(f"{key}-SourceType"):
            return path
        p.choice(f"{key}-SourceType", 0, {0: "text"}, {1: "dBase", 2: "a shapefile", 3: "Excel"})
        if p.text(f"{key}-SourceGrouper") not in ("", '"'):
            raise p.fault(f"{key}-SourceGrouper", "only double quotes can group a field")
        delimiter = re.sub('^"(.)"$', r"\1", p.text(f"{key}-SourceDelimiter")) or " "
        if len(delimiter) > 1 or delimiter == '"':
            raise p.fault(f"{key}-SourceDelimiter", "must be one character, or empty for spaces and tabs")
        columns = [column.strip() for column in p.word(f"{key}-SourceFieldMap").split(",") if column.strip()]
        for column in columns:
            if not re.fullmatch(r"[1-9][0-9]{0,4}|oneCount", column):
                raise p.fault(f"{key}-SourceFieldMap", f"{column} is not supported; use columns from 1, or oneCount")
        layout = {
            "delimiter": delimiter,
            "skip": p.whole(f"{key}-SourceSkip", 0) + p.flag(f"{key}-SourceFirstRowHeader"),
            "columns": ["one" if column == "oneCount" else int(column) for column in columns],
        }
        return {"path": path} | {name: value for name, value in layout.items() if value}

    def _places(self) -> None:
        p, zones = self.parameters, {}
        if self.has_places:
            zones = {name: self._file(key) for name, (switch, key) in _ZONE_FILES.items() if p.flag(switch)}
        coordinates = p.choice("CoordinatesType", 1, {0: "xy", 1: "latlon"})
        if "neighbors" not in zones and (p.text("CoordinatesFile") or (self.has_places and "network" not in zones)):
            file, self.keys["format"] = self._file("CoordinatesFile"), {"coordinates": coordinates}
            if isinstance(file, str) and file.lower().endswith(".geo"):
                self.keys["locations"] = file
            else:
                zones["coordinates"] = file
        if zones:
            self.keys["zones"] = zones
        if not self.has_places:
            return
        if "network" in zones:
            p.choice("PurposeLocationsNetworkFile", 1, {1: "network"}, {0: "a network that overrides coordinates"})
        if "population" in zones:
            self.keys["zones"]["max_share"] = p.number("MaxSpatialSizeInMaxCirclePopulationFile", 50, 1e-6, 100) / 100
        self.detector["max_share"] = p.number("MaxSpatialSizeInPopulationAtRisk", 50, 1e-6, 100) / 100
        if p.flag("UseDistanceFromCenterOption"):
            radius = p.number("MaxSpatialSizeInDistanceFromCenter", 1, 1e-9, 1e15)
            self.detector["radius"] = f"{radius}km" if coordinates == "latlon" else radius
        if p.choice("SpatialWindowShapeType", 0, {0: False, 1: True}):
            ratios, turns = p.numbers("EllipseShapes", "1.5,2,3,4,5"), p.numbers("EllipseAngles", "4,6,9,12,15")
            if len(set(ratios)) != len(turns) or len(ratios) != len(turns):
                raise p.fault("EllipseAngles", "needs one number for each of the different EllipseShapes")
            self.detector["ellipses"] = dict(zip(ratios, turns, strict=True))
            self.detector["ellipse_penalty"] = p.choice("NonCompactnessPenalty", 1, {0: 0, 1: 0.5, 2: 1})

    def _time(self) -> None:
        p = self.parameters
        self.keys["study"] = {"first_day": self.first, "last_day": self.last}
        if self.analysis == "spatial":
            self.keys["slice"] = "1y"
            return
        if not self.precision:
            raise p.fault("PrecisionCaseTimes", "this analysis needs the dates of the cases")
        unit = p.choice("TimeAggregationUnits", self.precision, _UNITS, _GENERIC)
        if self.precision < p.whole("TimeAggregationUnits", self.precision):
            raise p.fault("TimeAggregationUnits", "is finer than PrecisionCaseTimes")
        length, period = p.whole("TimeAggregationLength", 1, 1), _units_between(self.first, self.last, unit)
        if (slices := period // length) < 2:
            raise p.fault("TimeAggregationLength", "the study period must hold at least two such intervals")
        in_units = p.choice("MaxTemporalSizeInterpretation", 0, {0: False, 1: True})
        longest = (
            p.number("MaxTemporalSize", 50) if in_units else period * p.number("MaxTemporalSize", 50, 0, 100) / 100
        )
        if (window := min(math.floor(longest + 1e-9) // length, slices)) < 1:
            raise p.fault("MaxTemporalSize", "is shorter than the time aggregation")
        self.keys["slice"], self.detector["window"] = f"{length}{unit}", f"{window * length}{unit}"
        if (shortest := math.ceil(p.whole("MinimumTemporalClusterSize", 1, 1) / length)) > 1:
            self.detector["min_window"] = f"{shortest * length}{unit}"
        if self.analysis.startswith("prospective"):
            warmup = min(2 * window, slices - 1)
            self.keys["baseline"] = {"bandwidth": f"{slices * length}{unit}", "warmup": f"{warmup * length}{unit}"}
            if every := p.choice("ProspectiveFrequencyType", 0, _FREQUENCIES):
                self.keys["study"]["frequency"] = f"{every[0] * p.whole('ProspectiveFrequency', 1, 1, 1000)}{every[1]}"

    def _adjustments(self) -> None:
        p, detector = self.parameters, self.detector
        if self.direction != "high" and self.score != "multinomial":
            detector["direction"] = self.direction
        of_categories = self.score in ("ordinal", "multinomial")  # SaTScan asks no least number of them
        detector["min_count"] = 0 if of_categories else p.whole("MinimumCasesInHighRateClusters", 2)
        if "direction" in detector:
            detector["min_count_low"] = 0 if of_categories else p.whole("MinimumCasesInLowRateClusters", 0)
        if self.analysis == "spatial":
            return
        if p.flag("AdjustForWeeklyTrends"):
            detector["weekdays"] = True
        trends = {0: None, 2: "given", 3: "loglinear", 4: "stratified"}
        trend = p.choice(
            "TimeTrendAdjustmentType", 0, trends, {1: "the older nonparametric trend", 5: "a quadratic trend"}
        )
        if trend == "stratified" and p.whole("TimeStratifiedAdjLength", 1) not in (
            1,
            p.whole("TimeAggregationLength", 1),
        ):
            raise p.fault(
                "TimeStratifiedAdjLength", "strata that are longer than the time aggregation are not supported"
            )
        if trend:
            detector["trend"] = p.number("TimeTrendPercentage", 0, -99.99, 10_000) if trend == "given" else trend

    def _inference(self) -> None:
        p, study = self.parameters, self.keys["study"]
        study["replicates"] = p.whole("MonteCarloReps", 999, 0, MAX_REPLICATES)
        study["p_value"] = p.choice(
            "PValueReportType", 0, dict(enumerate(("auto", "standard", "sequential", "gumbel")))
        )
        if study["p_value"] == "sequential":
            study["stop_after"] = p.whole("EarlyTerminationThreshold", 50, 1)
        elif study["p_value"] == "auto":  # it stops where p would be over 0.05
            study["stop_after"] = max((study["replicates"] + 1) // 20, 5)

    def _validated(self) -> MonitorSettings:
        try:
            settings = MonitorSettings.model_validate(self.keys)
            (detector,) = settings.detectors
            assert isinstance(detector, CircleSettings)
            check_fit(detector, settings, detector.window.slices(settings.slice) if detector.window else 1)
            return settings
        except ValidationError as invalid:
            error = invalid.errors()[0]
            problem = error.get("ctx", {}).get("error")
            path = (*error["loc"], *(problem.key if isinstance(problem, KeyProblem) else ()))
            cause = str(problem or error["msg"].replace("Input should", "must"))
        except KeyProblem as unfit:
            path, cause = unfit.key, str(unfit)
        origin = next((_ORIGINS[key] for key in reversed(path) if key in _ORIGINS), None)
        raise self.parameters.fault(origin, cause) if origin else InputError(f"{self.parameters.path}: {cause}")


def _units_between(first: date, last: date, unit: str) -> int:
    """The length of the study period. A part of a month or a year counts as one."""
    if unit == "d":
        return (last - first).days + 1
    after = last + timedelta(days=1)
    months = 12 * (after.year - first.year) + after.month - first.month + (after.day > first.day)
    return months if unit == "mo" else math.ceil(months / 12)
