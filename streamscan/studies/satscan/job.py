"""Runs a parameter file: reads its data with SaTScan's checks, and writes the result files that it asks for."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from streamscan.errors import RunError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.ingest.satscan.cases import Checks, read_data_sets
from streamscan.scans.study.analysis import Cylinder
from streamscan.studies.satscan.columns import Cells, ResultColumns, as_text
from streamscan.studies.satscan.summary import summary
from streamscan.studies.satscan.translation import Translation
from streamscan.studies.scan import Findings

_FILES = {
    "col": "MostLikelyClusterEachCentroidASCII",
    "gis": "CensusAreasReportedClustersASCII",
    "sci": "MostLikelyClusterCaseInfoEachCentroidASCII",
    "rr": "IncludeRelativeRisksCensusAreasASCII",
    "llr": "SaveSimLLRsASCII",
}


class SatscanJob:
    """Every parameter is read here, so that none can fail after the analysis has run."""

    def __init__(self, path: Path) -> None:
        translation = Translation(path)
        self.settings, self.parameters = translation.settings, translation.parameters
        p, self.notes = self.parameters, self.parameters.notes
        self.threads = min(p.whole("NumberParallelProcesses", 0) or 256, os.cpu_count() or 1)
        self.only_best = not p.flag("ReportHierarchicalClusters", True)
        self._headed = p.flag("PrintAsciiColumnHeaders")
        self._with_gumbel = p.flag("ReportGumbel") and self.settings.study.p_value in ("standard", "sequential")
        self._strict_dates, self._strict_places = (
            p.choice(key, 0, {0: True, 1: False})
            for key in ("StudyPeriodCheckType", "GeographicalCoordinatesCheckType")
        )
        main = p.output_path("ResultsFile") if p.text("ResultsFile") else path.with_suffix(".results.txt")
        asked = [kind for kind, key in _FILES.items() if p.flag(key)]
        if "rr" in asked and (
            translation.score in ("permutation", "ordinal", "multinomial") or not translation.has_places
        ):
            asked.remove("rr")
            self.notes.append(p.remark(_FILES["rr"], "as in SaTScan, this analysis has no risk for each location"))
        self.outputs = {"main": main} | {kind: main.with_name(f"{main.stem}.{kind}.txt") for kind in asked}

    def records(self, geography: Geography) -> Batch:
        """In order of time."""
        assert self.settings.file
        checks = Checks(self._strict_dates, geography.names if self._strict_places and geography.names else None)
        cases = read_data_sets(self.settings.file, self.settings, checks)
        self.notes += cases.report()
        return cases.in_order()

    def write(self, findings: Findings) -> None:
        result = findings.analyses[0].study
        clusters = (result.strongest(1) if self.only_best else list(result.listed())) if result else []
        columns = ResultColumns(result, self._with_gumbel) if result else None
        heading = [*filter(None, [self.parameters.text("ResultsTitle")]), f"streamscan ran {self.parameters.path}"]
        for kind, path in self.outputs.items():
            if kind == "main":
                text = summary(heading, columns, clusters, self.notes + findings.notes)
            else:
                text = as_text(*_table(kind, columns, clusters), self._headed) if columns else ""
            try:
                path.write_text(text, encoding="utf-8")
            except OSError as error:
                raise RunError(f"{path}: cannot write the results: {error.strerror}") from None


def _table(kind: str, columns: ResultColumns, clusters: list[Cylinder]) -> tuple[list[str], list[Cells]]:
    result = columns.result
    if kind == "rr":
        rows = list(columns.risks())
        return list(rows[0]), rows
    if kind == "llr":
        name = "TEST_STAT" if result.detector.ellipses else columns.statistic
        return [name], [{name: f"{score:.6f}"} for score in (result.maxima.scores if result.maxima else ())]
    kinds: dict[str, Callable[[int, Cylinder], Iterator[Cells]]]
    kinds = {"col": columns.cluster, "gis": columns.locations, "sci": columns.cases}
    clusters = [] if kind == "gis" and result.detector.is_temporal else clusters
    rows = [row for rank, cluster in enumerate(clusters, 1) for row in kinds[kind](rank, cluster)]
    return list(next(kinds[kind](0, columns.nowhere()))), rows
