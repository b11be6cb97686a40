"""Finds the detector class behind each `kind`: streamscan's own, and those that other packages register.

A class is imported only when a configuration names it, so a monitor loads only the libraries that it needs.
"""

from functools import cache, reduce
from importlib.metadata import EntryPoint, entry_points
from operator import or_
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, GetJsonSchemaHandler, SerializeAsAny, TypeAdapter, ValidationInfo
from pydantic.json_schema import JsonSchemaValue

from streamscan.config.base import KeyProblem, suggestion
from streamscan.config.detector import DetectorSettings

GROUP = "streamscan.detectors"
BUILT_IN = {
    "burst": "streamscan.detectors.temporal.burst:Burst",
    "gap": "streamscan.detectors.temporal.gap:Gap",
    "gpss": "streamscan.detectors.gp.detector:Gpss",
    "gpns": "streamscan.detectors.gp.detector:Gpns",
    "circle": "streamscan.detectors.counts.circle:Circle",
    "subset": "streamscan.detectors.counts.subset:Subset",
    "graph": "streamscan.detectors.counts.graph:Graph",
    "subgroup": "streamscan.detectors.cases.subgroup:Subgroup",
    "topic": "streamscan.detectors.cases.topic:Topic",
}


@cache
def detector_class(kind: str) -> Any:
    """A subclass of `Detector`. A plug-in cannot replace a built-in kind."""
    if kind in BUILT_IN:
        return EntryPoint(kind, BUILT_IN[kind], GROUP).load()
    plugins = entry_points(group=GROUP)
    targets = sorted({entry.value for entry in plugins.select(name=kind)})
    if not targets:
        raise KeyProblem("kind", cause="unknown kind" + suggestion(kind, [*BUILT_IN, *sorted(plugins.names)]))
    if len(targets) > 1:
        raise KeyProblem("kind", cause=f"several installed packages register this kind: {', '.join(targets)}")
    try:
        found = plugins[kind].load()
    except Exception as error:  # another package's code can fail in any way
        raise KeyProblem("kind", cause=f"the plug-in {targets[0]} cannot be loaded: {error!r}") from None
    settings = getattr(found, "Settings", None)
    if not (isinstance(settings, type) and issubclass(settings, DetectorSettings)):
        raise KeyProblem("kind", cause=f"the plug-in {targets[0]} needs `Settings`, a subclass of `DetectorSettings`")
    return found


def _settings_of_its_kind(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, dict):
        return given
    if "kind" not in given:
        raise KeyProblem("kind", cause="this key is required")
    return detector_class(str(given["kind"])).Settings.model_validate(given, context=info.context)


class _BuiltInSchema:
    def __get_pydantic_json_schema__(self, _: Any, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        union = reduce(or_, (detector_class(kind).Settings for kind in BUILT_IN))
        tagged: Any = Annotated[union, Field(discriminator="kind")]
        return handler(TypeAdapter(tagged).core_schema)


AnyDetector = Annotated[SerializeAsAny[DetectorSettings], BeforeValidator(_settings_of_its_kind), _BuiltInSchema()]
