"""The configuration that is equivalent to a SaTScan parameter file."""

from pathlib import Path

from streamscan.inference.choices import Choice, as_yaml
from streamscan.studies.satscan.translation import Translation

_REASONS = {
    "name": "the parameter file's",
    "data_sets": "SaTScan's files; for the daemon, add a `topic` whose records have the same fields",
    "measure": "what the probability model reads",
    "format": "what the coordinates are",
    "locations": "the coordinates file",
    "zones": "SaTScan's files about places",
    "study": "the period and the inference of `scan`; `replay` and `run` go through every slice",
    "slice": "the time aggregation, which a purely spatial analysis joins into one period",
    "baseline": "the rolling study period of `replay` and `run`, and how much of it they wait for",
    "detectors": "the analysis",
}


def configuration_of(path: Path) -> tuple[str, list[str]]:
    """The YAML, and notes about the parameters."""
    translation = Translation(path)
    keys, p = translation.keys, translation.parameters
    reasons = _REASONS | ({} if translation.analysis == "spatial" else {"slice": "the time aggregation"})
    if not p.flag("ReportHierarchicalClusters", True):
        p.notes.append(p.remark("ReportHierarchicalClusters", "give `scan` the flag `--top 1` for this"))
    one_off = getattr(translation.settings.detectors[0], "is_one_off", False)
    choices = {key: Choice(value, reasons[key]) for key, value in keys.items()}
    return as_yaml(choices, "scan" if one_off else "replay"), p.notes
