"""Forecasts beside a running monitor, for the daemon."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.config.baseline import BaselineSettings
from streamscan.config.detector import DetectorSettings
from streamscan.monitor.changes import detector_basis, difference, timeline_basis
from streamscan.monitor.core import MonitorCore
from streamscan.monitor.migrations import format_1, format_2
from streamscan.state import FORMAT
from streamscan.studies.forecast.cityscan import CityScan
from streamscan.studies.forecast.message import Forecast
from streamscan.timeline.slice import Slice


class Forecaster:
    """Makes a forecast whenever a period ends in event time. Call `take` before `state`."""

    def __init__(self, monitor: MonitorCore) -> None:
        # The monitor's slices have already been through its transforms.
        plain = monitor.settings.model_copy(update={"cumulative": False, "unique_by": None})
        self.scan = CityScan(plain, monitor.geography)
        self._due: list[Forecast] = []
        settings = monitor.settings.model_copy(update={"baseline": BaselineSettings()})
        self._basis = (
            timeline_basis(settings)
            | detector_basis(settings, DetectorSettings(kind="forecast"), monitor.geography)
            | self.scan.settings.model_dump(mode="json", exclude={"top", "topic"}, exclude_defaults=True)
        )
        monitor.observers.append(self._observe)

    def take(self) -> list[Forecast]:
        """The forecasts made since the last call."""
        due, self._due = self._due, []
        return due

    def state(self) -> dict[str, Any]:
        return {"format": FORMAT, "basis": self._basis, "scan": self.scan.state()}

    def load(self, state: dict[str, Any]) -> list[str]:
        """Returns a sentence if the state was learned under other settings, and so cannot be used."""
        if changed := difference(state["basis"], self._basis):
            return [f"the forecast starts afresh, because {changed} changed"]
        scan = state["scan"]
        if state.get("format", 1) == 1:
            scan = format_1.forecast(scan, self.scan.baseline, self.scan.backtest.state())
        elif state["format"] == 2:
            scan = scan | {"baseline": format_2.baseline(scan["baseline"], self.scan.baseline)}
        self.scan.load(scan)
        return []

    def _observe(self, slice_: Slice, _: list[Alert]) -> None:
        self.scan.add(slice_.late)
        # A monitor merges a slice's records under any of their times, so all are dated by the slice.
        self.scan.add(replace(slice_.records, time=np.full(len(slice_.records), slice_.start)))
        self._due += [self.scan.forecast() for _ in self.scan.close(slice_.end)]
