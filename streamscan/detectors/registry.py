"""Every detector kind. Modules are imported on demand, so a monitor loads only the libraries it needs."""

from importlib import import_module

from streamscan.config.detector import DetectorSettings
from streamscan.detectors.base import Context, Detector

KINDS = {
    "burst": "burst.Burst",
    "gap": "gap.Gap",
    "gpss": "gpss.Gpss",
    "gpns": "gpns.Gpns",
    "circle": "circle.Circle",
    "subset": "subset.Subset",
    "graph": "graph.Graph",
    "subgroup": "subgroup.Subgroup",
    "topic": "topic.Topic",
}


def build(settings: DetectorSettings, context: Context) -> Detector:
    module, name = KINDS[settings.kind].split(".")
    return getattr(import_module(f"streamscan.detectors.{module}"), name)(settings, context)
