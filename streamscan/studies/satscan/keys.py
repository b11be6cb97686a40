"""Every key of SaTScan's parameter files, by what becomes of it. docs/reference/satscan.md has the same lists."""

import difflib
import re

from streamscan.studies.satscan.parameters import Parameters

# fmt: off
FOLLOWED = (
    "CaseFile", "ControlFile", "PopulationFile", "CoordinatesFile", "CoordinatesType", "PrecisionCaseTimes",
    "StartDate", "EndDate", "UseGridFile", "GridFile", "AnalysisType", "ModelType", "ScanAreas",
    "TimeAggregationUnits", "TimeAggregationLength", "MultipleDataSetsPurposeType", "StudyPeriodCheckType",
    "GeographicalCoordinatesCheckType", "UseLocationsNetworkFile", "LocationsNetworkFilename",
    "PurposeLocationsNetworkFile", "UseNeighborsFile", "NeighborsFilename", "MaxSpatialSizeInPopulationAtRisk",
    "UseMaxCirclePopulationFileOption", "MaxSpatialSizeInMaxCirclePopulationFile", "MaxCirclePopulationFile",
    "UseDistanceFromCenterOption", "MaxSpatialSizeInDistanceFromCenter", "SpatialWindowShapeType",
    "NonCompactnessPenalty", "EllipseShapes", "EllipseAngles", "MinimumTemporalClusterSize",
    "MaxTemporalSizeInterpretation", "MaxTemporalSize", "MinimumCasesInLowRateClusters",
    "MinimumCasesInHighRateClusters", "TimeTrendAdjustmentType", "TimeTrendPercentage", "TimeStratifiedAdjLength",
    "AdjustForWeeklyTrends", "PValueReportType", "EarlyTerminationThreshold", "ReportGumbel", "MonteCarloReps",
    "ProspectiveFrequencyType", "ProspectiveFrequency", "ReportHierarchicalClusters", "ResultsFile", "ResultsTitle",
    "MostLikelyClusterEachCentroidASCII", "MostLikelyClusterCaseInfoEachCentroidASCII",
    "CensusAreasReportedClustersASCII", "IncludeRelativeRisksCensusAreasASCII", "SaveSimLLRsASCII",
    "PrintAsciiColumnHeaders", "CriticalValue", "ReportClusterRank", "NumberParallelProcesses",
)
REFUSED = {
    "UseMetaLocationsFile": ("meta locations", "places"),
    "MultipleCoordinatesType": ("several coordinates for one location", "places"),
    "IncludePurelyTemporal": ("purely temporal clusters within a space-time analysis", "space-time"),
    "IncludePurelySpatial": ("purely spatial clusters within a space-time analysis", "space-time"),
    "IsotonicScan": ("the isotonic scan", "spatial"),
    "IncludeClusters": ("restricted start and end dates", "retrospective"),
    "RiskLimitHighClusters": ("a limit on the relative risk", "high"),
    "RiskLimitLowClusters": ("a limit on the relative risk", "low"),
    "SpatialAdjustmentType": ("the spatial adjustment", "space-time"),
    "UseAdjustmentsByRRFile": ("the adjustment for known relative risks", "poisson"),
    "AdjustForEarlierAnalyses": ("the adjustment for earlier analyses", "prospective"),
    "EarlySimulationTermination": ("this older form of PValueReportType", "all"),
    "IterativeScan": ("the iterative scan", "all"),
    "PerformStandardDrilldown": ("the drilldown", "places"),
    "PerformBernoulliDrilldown": ("the drilldown", "places"),
    "CalculateOliveira": ("Oliveira's F", "all"),
    "CalculateOliviera": ("Oliveira's F", "all"),
    "PerformPowerEvaluation": ("the power evaluation", "all"),
    "PValues2PrespecifiedLLRs": ("p-values for given scores", "all"),
    "CriteriaForReportingSecondaryClusters": ("secondary clusters that overlap", "secondary"),
    "ReportGiniClusters": ("Gini clusters", "gini"),
    "UseReportOnlySmallerClusters": ("a separate limit on reported clusters", "places"),
    "SimulatedDataMethodType": ("replicates from a file", "all"),
}
"""What each switches on, and the analyses in which SaTScan would heed it."""
NOT_WRITTEN = (
    "OutputGoogleEarthKML", "OutputShapefiles", "OutputCartesianGraph", "OutputGoogleMaps", "OutputTemporalGraphHTML",
    "MostLikelyClusterEachCentroidDBase", "MostLikelyClusterCaseInfoEachCentroidDBase",
    "CensusAreasReportedClustersDBase", "IncludeRelativeRisksCensusAreasDBase", "SaveSimLLRsDBase",
    "PrintSimulatedDataToFile",
)
WITHOUT_EFFECT = (
    "MetaLocationsFilename", "MultipleLocationsFile", "IntervalStartRange", "IntervalEndRange",
    "RiskThresholdHighClusters", "RiskThresholdLowClusters", "TimeTrendType",
    "AdjustmentsByKnownRelativeRisksFilename", "ProspectiveStartDate", "IterativeScanMaxIterations",
    "IterativeScanMaxPValue", "NumBootstrapReplications", "OliveiraPvalueCutoff", "NumOlivieraSets",
    "OlivieraPvalueCutoff", "LaunchMapViewer", "LaunchKMLViewer", "CompressKMLtoKMZ", "IncludeClusterLocationsKML",
    "ThresholdLocationsSeparateKML", "GiniIndexClusterReportingType", "SpatialMaxima",
    "GiniIndexClustersPValueCutOff", "ReportGiniIndexCoefficents", "MaxSpatialSizeInPopulationAtRisk_Reported",
    "UseMaxCirclePopulationFileOption_Reported", "MaxSizeInMaxCirclePopulationFile_Reported",
    "UseDistanceFromCenterOption_Reported", "MaxSpatialSizeInDistanceFromCenter_Reported",
    "CutoffClusterLinelistCSV", "SimulatedDataInputFilename", "SimulatedDataOutputFilename", "SuppressWarnings",
    "LogRunToHistoryFile", "ExecutionType", "RandomSeed", "RandomlyGenerateSeed", "Version", "LLR1", "LLR2",
    "ClusterSignificanceByRecurrence", "ClusterSignificanceRecurrenceCutoff",
    "ClusterSignificanceRecurrenceCutoffType", "ClusterSignificanceByPvalue", "ClusterSignificancePvalueCutoff",
)
SECTIONS_WITHOUT_EFFECT = ("Cluster Drilldown", "Power Evaluation", "Temporal Output", "Polygons")
SECTIONS_NOT_WRITTEN = ("Notifications", "Email Alerts", "Line List")
SOURCE_KEYS = ("Type", "FieldMap", "Delimiter", "Grouper", "Skip", "FirstRowHeader", "LinelistFieldMap")
# fmt: on

_KNOWN = {key.lower(): key for key in (*FOLLOWED, *REFUSED, *NOT_WRITTEN, *WITHOUT_EFFECT)}
_OF_A_FILE = re.compile(rf"(case|control|population)file\d+|dataset\d+-name|\w+-source({'|'.join(SOURCE_KEYS)})", re.I)
_OFF = ("", "n", "no", "0", "false")


def refusals(parameters: Parameters, heeded: set[str]) -> list[str]:
    """A sentence for each key that could change the answer and is not followed. Other omissions become notes."""
    found = [
        parameters.remark(key, f"streamscan does not support {what}; switch it off to run the analysis without")
        for key, (what, analyses) in REFUSED.items()
        if analyses in heeded and parameters.word(key).lower() not in _OFF
    ]
    for name, (key, _, _, section) in parameters.entries.items():
        value = parameters.word(key).lower()
        unsent = section.title() in SECTIONS_NOT_WRITTEN and value in ("y", "yes")
        if unsent or (value not in _OFF and (_KNOWN.get(name) in NOT_WRITTEN or name.endswith("linelistfieldmap"))):
            parameters.notes.append(parameters.remark(key, "streamscan does not produce this output"))
        elif name in _KNOWN or _OF_A_FILE.fullmatch(name):
            continue
        elif section.title() not in (*SECTIONS_WITHOUT_EFFECT, *SECTIONS_NOT_WRITTEN):
            close = "".join(f"; did you mean {_KNOWN[c]}?" for c in difflib.get_close_matches(name, _KNOWN, 1, 0.85))
            harmless = value in ("", "n") and not close
            cause = "streamscan does not know this key" + (", which is off" if harmless else close)
            (parameters.notes if harmless else found).append(parameters.remark(key, cause))
    return found
