"""Parameter files as people have them, and what becomes of each setting."""

import csv
import json
import math
import re
from pathlib import Path

import pytest
from pytest import approx

from streamscan.errors import InputError
from streamscan.studies.satscan import keys
from tests.study.running import RECORDED, clusters, configured, copy_of, run, table

QUICK = ("--replicates", 0)


def test_a_file_from_windows_with_comments_and_only_the_keys_that_matter(tmp_path):
    wanted = clusters(copy_of("nyc-workflow", tmp_path / "Data Files"), *QUICK)
    text = r"""; saved by hand
        [Input]
        ;case data filename
        CaseFile=data files\CASES.cas
        coordinatesfile = C:\Users\José\Data Files\places.geo
        PrecisionCaseTimes=3 ; days
        StartDate=2024/01/06
        EndDate=2024/3/29
        [Analysis]
        AnalysisType=4
        ModelType=2
        MaxTemporalSizeInterpretation=1
        MaxTemporalSize=14.0
        AdjustForWeeklyTrends=Yes
        ResultsFile=C:\Users\José\out.txt
        MostLikelyClusterEachCentroidASCII=y
        OutputShapefiles=y
        FutureKey=n
        [Other Output]
        ClusterSignificanceRecurrenceCutoff=100
        [Power Simulations]
        LLR1=0
    """
    for encoding in ("cp1252", "utf-16"):
        (tmp_path / "analysis.PRM").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert clusters(tmp_path / "analysis.PRM", *QUICK) == wanted
    assert (tmp_path / "out.col.txt").read_text().startswith("1 ")  # SaTScan's default is no header
    log = run("scan", tmp_path / "analysis.PRM", *QUICK).stderr
    for note in ("José.*no such drive", ":17: OutputShapefiles=y: .*does not produce", "FutureKey=n: .*not know"):
        assert re.search(note, log)
        assert re.search(note, (tmp_path / "out.txt").read_text())


@pytest.mark.parametrize(("saved", "delimiter"), [(",", ","), ('" "', " "), ("", " ")])
def test_files_that_the_import_wizard_describes(saved, delimiter, tmp_path):
    wanted = clusters(copy_of("nyc-workflow", tmp_path), *QUICK)
    with (tmp_path / "list.csv").open("w", newline="") as file:
        rows = (line.split() for line in (tmp_path / "cases.cas").read_text().splitlines())
        each = [(day, "a, b", place) for place, count, day in rows for _ in range(int(count))]
        csv.writer(file, delimiter=delimiter).writerows([("A line list",), ("day", "remark", "place"), *each])
    (tmp_path / "places.geo").rename(tmp_path / "places.txt")
    layout = {"Type": 0, "FieldMap": "3,oneCount,1", "Delimiter": saved, "Skip": 1, "FirstRowHeader": "y"}
    changes = {f"CaseFile-Source{key}": value for key, value in layout.items()}
    parameters = copy_of("nyc-workflow", tmp_path, CaseFile="list.csv", CoordinatesFile="places.txt", **changes)
    assert clusters(parameters, *QUICK) == clusters("-c", configured(parameters), *QUICK) == wanted


@pytest.mark.parametrize(
    ("case", "key", "value"),
    [
        *[("low-rates", key, 1) for key in ("IncludePurelySpatial", "IterativeScan", "UseAdjustmentsByRRFile")],
        *[("low-rates", key, 1) for key in ("CriteriaForReportingSecondaryClusters", "AdjustForEarlierAnalyses")],
        ("low-rates", "AnalysisType", 5),
        ("low-rates", "ModelType", 6),
        ("low-rates", "ScanAreas", "high"),
        ("low-rates", "PrecisionCaseTimes", 4),
        ("low-rates", "TimeTrendAdjustmentType", 5),
        ("low-rates", "TimeAggregationLength", 30),
        ("low-rates", "MaxTemporalSize", 0.5),
        ("low-rates", "MinimumTemporalClusterSize", 8),
        ("low-rates", "EndDate", "2024/2/30"),
        ("low-rates", "EndDate", "2020/1/1"),
        ("low-rates", "PopulationFile", "none.pop"),
        ("low-rates", "MonteCarloReps", 10**7),
        ("low-rates", "MaxTemporalSise", 3),
        ("low-rates", "CaseFile-SourceType", 1),
        ("multivariate", "MultipleDataSetsPurposeType", 1),
        ("multivariate", "AnalysisType", 1),
        ("multivariate", "TimeTrendAdjustmentType", 3),
        ("nyc-workflow", "SpatialWindowShapeType", 1),
        ("poisson-loglinear-trend", "AdjustForWeeklyTrends", "y"),
        ("poisson-loglinear-trend", "TimeAggregationUnits", 3),
        ("poisson-time-stratified", "TimeStratifiedAdjLength", 7),
        ("prospective-bernoulli", "AdjustForWeeklyTrends", "y"),
        ("retrospective-permutation", "IncludeClusters", 2),
        ("spatial-bernoulli", "ReportGiniClusters", "y"),
        ("spatial-bernoulli", "IsotonicScan", 1),
    ],
)
def test_a_setting_that_cannot_be_followed_is_refused_by_name(case, key, value, tmp_path):
    with pytest.raises(InputError, match=rf"analysis.prm:\d+: {key}={value}: "):
        clusters(copy_of(case, tmp_path, **{key: value}))
    assert not list(tmp_path.glob("satscan*"))


def test_settings_that_satscan_would_not_heed_are_accepted(tmp_path):
    idle = {"ReportGiniClusters": "y", "IncludeClusters": 2, "RiskLimitHighClusters": "y", "GridFile": "none.grd"}
    wanted = clusters(copy_of("nyc-workflow", tmp_path), *QUICK)
    assert clusters(copy_of("nyc-workflow", tmp_path, **idle), *QUICK) == wanted


@pytest.mark.parametrize(
    ("case", "name", "line", "message"),
    [
        ("low-rates", "cases.cas", "P01 1 2024/4/12", "cases.cas:1: the date .* is outside the study period"),
        ("low-rates", "cases.cas", "P99 1 2024/4/1", "cases.cas:1: 'P99' is not among the locations"),
        ("low-rates", "cases.cas", "P01 1.5 2024/4/1", "cases.cas:1: .* not a whole number"),
        ("low-rates", "cases.cas", "P01 1 2024/4", "cases.cas:1: .* gives only the month"),
        ("low-rates", "population.pop", "P01 2024 0", "cases at 'P01' at a time when there is no population"),
        ("low-rates", "population.pop", "P01 2024 9 old", "PopulationFile=.* has 1 covariates, but the cases have 0"),
        ("low-rates", "analysis.prm", "what is this", "analysis.prm:1: expected `Key=value`"),
        ("low-rates", "analysis.prm", "ModelType=1", "ModelType has another value on line 1"),
        ("spatial-poisson-covariates", "cases.cas", "P01 1 2017 9 9", "no people with the covariates 9 9"),
        ("network-poisson", "links.ntk", "P01 P02 -1", "links.ntk:1: the distance '-1'"),
        ("network-poisson", "links.ntk", "P01 X", "links.ntk:1: has no distance, and 'X' has no coordinates"),
        ("spatial-exponential", "cases.cas", "P01 1 2 7", "cases.cas:1: censored must be 0 or 1"),
        ("spatial-exponential", "cases.cas", "P01 1 0 1", "cases.cas:1: the survival time '0'"),
        ("spatial-ordinal", "cases.cas", "P01 1 mild", "cases.cas:1: the category 'mild' is not a number"),
    ],
)
def test_a_fault_in_the_data_is_named(case, name, line, message, tmp_path):
    parameters = copy_of(case, tmp_path)
    (tmp_path / name).write_text(line + "\n" + (tmp_path / name).read_text().partition("\n")[2])
    with pytest.raises(InputError, match=message):
        clusters(parameters)


def test_relaxed_checks_leave_records_out_and_say_so(tmp_path):
    wanted = clusters(copy_of("low-rates", tmp_path), *QUICK)
    parameters = copy_of("low-rates", tmp_path, StudyPeriodCheckType=1, GeographicalCoordinatesCheckType=1)
    with (tmp_path / "cases.cas").open("a") as file:
        file.write("\nP01 50 2024/4/12\nP01 50 2024/3/7\nP99 50 2024/4/11\n")
    assert clusters(parameters, *QUICK) == wanted
    assert re.search(r"left out 2 .* study period\n.*left out 1 .*'P99'", run("scan", parameters, *QUICK).stderr)


def test_a_place_of_the_network_without_coordinates_is_pointed_out(tmp_path):
    parameters = copy_of("network-poisson", tmp_path)
    (tmp_path / "links.ntk").write_text("p" + (tmp_path / "links.ntk").read_text()[1:])
    assert "such as 'p01', are not in the locations file" in run("scan", parameters, *QUICK).stderr


def test_results_never_overwrite_an_input(tmp_path):
    with pytest.raises(InputError, match="will not overwrite"):
        clusters(copy_of("low-rates", tmp_path, ResultsFile="population.pop"))


def test_slices_are_counted_back_and_a_remainder_joins_the_first(tmp_path):
    """Sixty days are one slice of 11 days and then seven weeks."""
    changes = {"TimeAggregationLength": 7, "MinimumTemporalClusterSize": 8}
    found = clusters(copy_of("retrospective-permutation", tmp_path, **changes), *QUICK, "--top", 99)
    edges = ["05-28", "06-08", "06-15", "06-22", "06-29", "07-06", "07-13", "07-20", "07-27"]
    spans = {edges.index(cluster["end"][5:10]) - edges.index(cluster["start"][5:10]) for cluster in found}
    assert {2} <= spans <= {2, 3, 4}
    rows = [line.split() for line in (tmp_path / "cases.cas").read_text().splitlines()]
    rows = [(place, int(count), "{1:0>2}-{2:0>2}".format(*day.split("/"))) for place, count, day in rows]
    best = found[0]
    here = [row for row in rows if row[0] in best["locations"]]
    then = [row for row in rows if best["start"][5:10] <= row[2] < best["end"][5:10]]
    place, time, both, total = (sum(row[1] for row in part) for part in (here, then, set(here) & set(then), rows))
    assert (best["start"][5:10], best["observed"], best["expected"]) == ("05-28", both, approx(place * time / total))


def test_both_directions_give_the_stronger_of_each(tmp_path):
    high, low, both = (clusters(copy_of("low-rates", tmp_path, ScanAreas=code), *QUICK) for code in (1, 2, 3))
    assert both[0] == max(high[0], low[0], key=lambda cluster: cluster["score"])
    assert {cluster["direction"] for cluster in both} == {"high", "low"}
    least = clusters(copy_of("low-rates", tmp_path, MinimumCasesInLowRateClusters=30), *QUICK)
    assert min(cluster["observed"] for cluster in least) >= 30 > low[0]["observed"]


def test_covariates_under_permutation_explain_a_cluster_away(tmp_path):
    """Children are at one place and fall ill on the last day, wherever they are."""
    parameters = copy_of("nyc-workflow", tmp_path, AdjustForWeeklyTrends="n")
    rows = [("P01 40 2024/3/29", "child"), ("P02 40 2024/3/1", "adult"), ("P02 4 2024/3/29", "adult")]
    (tmp_path / "cases.cas").write_text("\n".join(row[0] for row in rows))
    assert clusters(parameters, *QUICK)[0]["locations"] == ["P01"]
    (tmp_path / "cases.cas").write_text("\n".join(map(" ".join, rows)))
    assert clusters(parameters, *QUICK) == []
    assert table(tmp_path / "satscan.col.txt") == []


def test_a_known_trend_equal_to_the_fitted_one_gives_the_same_cluster(tmp_path):
    fitted = clusters(copy_of("poisson-loglinear-trend", tmp_path), *QUICK)[0]
    monthly = float(re.search(r"Fitted trend +(\S+)%", (tmp_path / "satscan.txt").read_text())[1])
    changes = {"TimeTrendAdjustmentType": 2, "TimeTrendPercentage": 100 * (1 + monthly / 100) ** 12 - 100}
    known = clusters(copy_of("poisson-loglinear-trend", tmp_path, **changes), *QUICK)[0]
    assert known["score"] == approx(fitted["score"], rel=1e-4)


def test_a_prospective_temporal_analysis_needs_only_cases(tmp_path):
    changes = {"AnalysisType": 6, "EndDate": "2024/3/29", "StudyPeriodCheckType": 1, "ProspectiveFrequencyType": 2}
    (found,) = clusters(copy_of("temporal-poisson", tmp_path, PopulationFile=None, CoordinatesFile=None, **changes))
    assert (found["start"][:10], found["observed"], found["locations"]) == ("2024-03-21", 150, [])
    assert found["recurrence_days"] == approx(7 / found["p_value"], rel=1e-3)


def test_grid_neighbors_and_size_files(tmp_path):
    wanted = clusters(copy_of("spatial-bernoulli", tmp_path), *QUICK)
    rows = [line.split() for line in (tmp_path / "places.geo").read_text().splitlines()]
    points = {name: (float(x), float(y)) for name, x, y in rows}
    rings = (sorted(points, key=lambda name: math.dist(points[name], centre)) for centre in points.values())
    (tmp_path / "rings.nei").write_text("\n".join(map(" ".join, rings)))
    changes = {"UseNeighborsFile": "y", "NeighborsFilename": "rings.nei", "CoordinatesFile": None}
    assert clusters(copy_of("spatial-bernoulli", tmp_path, **changes), *QUICK) == wanted
    assert "RADIUS" not in table(tmp_path / "satscan.col.txt")[0]

    (tmp_path / "one.grd").write_text("260.9 249.7")
    assert clusters(copy_of("spatial-bernoulli", tmp_path, UseGridFile="y", GridFile="one.grd"), *QUICK) == wanted[:1]
    assert [(row["LOC_ID"], row["X"]) for row in table(tmp_path / "satscan.col.txt")] == [("P23", "260.9")]

    (tmp_path / "ones.max").write_text("".join(f"{name} 1\n" for name in points))
    changes = {"UseMaxCirclePopulationFileOption": "y", "MaxCirclePopulationFile": "ones.max"}
    limited = copy_of(
        "spatial-bernoulli", tmp_path, MaxSpatialSizeInMaxCirclePopulationFile=250 / len(points), **changes
    )
    assert max(len(cluster["locations"]) for cluster in clusters(limited, *QUICK)) == 2


def test_the_files_of_risks_cases_and_replicates(tmp_path):
    asked = ("IncludeRelativeRisksCensusAreasASCII", "MostLikelyClusterCaseInfoEachCentroidASCII", "SaveSimLLRsASCII")
    clusters(copy_of("spatial-bernoulli", tmp_path, MonteCarloReps=99, **dict.fromkeys(asked, "y")))
    risks = {row.pop("LOC_ID"): row for row in table(tmp_path / "satscan.rr.txt")}
    for row in table(RECORDED / "spatial-bernoulli/satscan.gis.txt"):
        assert list(risks[row["LOC_ID"]].values()) == [row[f"LOC_{name}"] for name in ("OBS", "EXP", "ODE", "RR")]
    assert len(risks) == len((tmp_path / "places.geo").read_text().splitlines())
    assert " ".join(table(tmp_path / "satscan.sci.txt")[0].values()) == "1 1 1 61 31.96 1.91 2.05 42.4"
    assert len(table(tmp_path / "satscan.llr.txt")) == 99


def test_kinds_of_p_value(tmp_path):
    standard, default, gumbel = (clusters(copy_of("low-rates", tmp_path, PValueReportType=code)) for code in (1, 0, 3))
    assert default[0] == gumbel[0]
    assert gumbel[0]["p_value"] < standard[0]["p_value"] == 0.001
    assert default[1:] == standard[1:] != gumbel[1:]
    weak = clusters(copy_of("low-rates", tmp_path, PValueReportType=2, ScanAreas=1, EarlyTerminationThreshold=20))
    stopped = int(re.search(r"Replicates +(\d+), and then stopped", (tmp_path / "satscan.txt").read_text())[1])
    assert weak[0]["p_value"] == approx(20 / stopped, rel=1e-3)
    clusters(copy_of("low-rates", tmp_path, ReportGumbel="y", ReportHierarchicalClusters="n"))
    (row,) = table(tmp_path / "satscan.col.txt")
    assert float(row["GBL_PVALUE"]) == approx(gumbel[0]["p_value"], rel=0.05)


def test_the_manual_lists_every_key():
    text = (Path(__file__).parents[2] / "docs/reference/satscan.md").read_text()
    sections = dict(re.findall(r"^### (.*?)\n(.*?)(?=^#)", text, re.MULTILINE | re.DOTALL))
    lists = {
        "Followed": keys.FOLLOWED,
        "Refused": keys.REFUSED,
        "Output that is not produced": keys.NOT_WRITTEN,
        "Without effect": keys.WITHOUT_EFFECT,
    }
    for heading, listed in lists.items():
        assert set(listed) - set(re.findall(r"`(\w+)", sections[heading])) == set()


def test_clusters_as_csv_and_geojson(tmp_path):
    reports = ("--report", tmp_path / "found.csv", "--report", tmp_path / "found.geojson")
    found = clusters(copy_of("nyc-workflow", tmp_path), *QUICK, *reports)
    rows = csv.DictReader((tmp_path / "found.csv").read_text("utf-8-sig").splitlines())
    assert [row["locations"].split(" | ") for row in rows] == [cluster["locations"] for cluster in found]
    lines = (tmp_path / "places.geo").read_text().splitlines()
    places = {name: [float(east), float(north)] for name, north, east in map(str.split, lines)}
    drawn = json.loads((tmp_path / "found.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    assert drawn == [approx(places[name]) for name in found[0]["locations"]]
