"""SaTScan's parameter files, as whole processes.

Each row is `streamscan scan ANALYSIS.prm` on one thread, from the start of Python to the result files, with 999
replicates and windows of up to 7 days. The data are those of the section above, in SaTScan's formats: 2,000 places, 90
days, and one cluster that is planted in the last 3 days. A max circle size file limits circles to 15 places. Short runs
are the best of three. Where there is no terminal, progress is logged every five seconds. The aim for memory is 1 GB.

SaTScan 10.3.2 was timed on another machine, a shared 2-core Intel Xeon, on data made the same way. It was not timed on
the last two analyses.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.count_scans import MEANS, PLACES, planted_counts

SHARED = {
    "CaseFile": "cases.cas",
    "CoordinatesFile": "places.geo",
    "PopulationFile": "people.pop",
    "MaxCirclePopulationFile": "ones.max",
    "CoordinatesType": 0,
    "PrecisionCaseTimes": 3,
    "StartDate": "2024/1/1",
    "EndDate": "2024/3/30",
    "AnalysisType": 4,
    "ModelType": 2,
    "MaxTemporalSizeInterpretation": 1,
    "MaxTemporalSize": 7,
    "UseMaxCirclePopulationFileOption": "y",
    "MaxSpatialSizeInMaxCirclePopulationFile": 100 * 15.5 / len(MEANS),
    "PValueReportType": 1,
    "MostLikelyClusterEachCentroidASCII": "y",
    "CensusAreasReportedClustersASCII": "y",
    "NumberParallelProcesses": 1,
}
ANALYSES = {
    "Prospective permutation, 15 places": ({}, 3, "38.0 s"),
    "Prospective Poisson, 15 places": ({"ModelType": 0}, 3, "41.1 s"),
    "Retrospective permutation, 15 places": ({"AnalysisType": 3}, 1, ""),
    "Prospective permutation, circles up to 50%": ({"UseMaxCirclePopulationFileOption": "n"}, 1, ""),
}


def write_data(folder):
    days = (np.datetime64("2024-01-01") + np.arange(90)).astype(str)
    files = {
        "cases.cas": (f"p{place} {n} {days[day]}" for (day, place), n in np.ndenumerate(planted_counts()) if n),
        "places.geo": (f"p{place} {x} {y}" for place, (x, y) in enumerate(PLACES.coordinates)),
        "people.pop": (f"p{place} 2024 {1000 * mean:.0f}" for place, mean in enumerate(MEANS)),
        "ones.max": (f"p{place} 1" for place in range(len(MEANS))),
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))


def run(path):
    """CPU seconds, peak megabytes, lines of progress, and the best cluster."""
    command = [sys.executable, "-m", "streamscan", "scan", path, "--top", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        log, printed = process.stderr.read(), process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(log)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, log.count("replicates after"), json.loads(printed)


def measure():
    rows = []
    with TemporaryDirectory() as name:
        write_data(Path(name))
        for title, (changes, repeats, peer) in ANALYSES.items():
            path = Path(name) / "analysis.prm"
            path.write_text("".join(f"{key}={value}\n" for key, value in (SHARED | changes).items()))
            cpu, memory, lines, best = min((run(path) for _ in range(repeats)), key=lambda result: result[0])
            found = f"{len(best['locations'])} places from {best['start'][:10]}, p = {best['p_value']}"
            rows.append((title, f"{cpu:.1f} s", peer, f"{memory:.0f} MB", lines, found))
    columns = ("Analysis", "CPU", "SaTScan's CPU", "Peak memory", "Lines of progress", "Best cluster")
    return [dict(zip(columns, row, strict=True)) for row in rows]
