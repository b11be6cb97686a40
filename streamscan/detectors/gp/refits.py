"""Fits on a schedule in event time. Each takes effect at a fixed later slice, however long it took."""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY, MINUTE
from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.preparation import Outlook, Preparation, prepare
from streamscan.detectors.gp.settings import GpSettings
from streamscan.state import Stateful

_FEWEST_SCORES = 20
_EARLIEST = 12
_NEW_STREAM_WAIT = 32
_YOUTH = 6  # warm-ups


def fit_streams(scores: Floats, points: Floats, kernel: str, mean: str, least_variance: float) -> list[Model | None]:
    """A model for each stream of `scores` (slices, streams, places), or None where there is too little to go on."""
    from streamscan.detectors.gp.fitting import learn

    enough = _enough(scores)
    return [
        learn(scores[:, s], points, kernel, mean, least_variance) if enough[s] else None for s in range(len(enough))
    ]


def _fit_and_prepare(
    fit: Callable[[], list[Model | None]], previous: list[Model], young: bool, points: Floats, outlook: Outlook | None
) -> Preparation:
    fitted = fit()
    if young:  # a baseline that is still learning seasons overstates its errors
        fitted = [model and replace(model, variance=max(model.variance, 1.0)) for model in fitted]
    return prepare([new or old for new, old in zip(fitted, previous, strict=False)], points, outlook)


def _enough(scores: Floats) -> Bools:
    return np.isfinite(scores).sum(axis=(0, 2)) >= _FEWEST_SCORES


class Refits(Stateful):
    saved = ("wait", "age", "job", "outlook", "due", "failures", "failed")

    def __init__(self, settings: GpSettings, monitor: MonitorSettings, warmup: int, executor: Executor | None) -> None:
        self.settings = settings
        self.executor = executor
        self.warmup = warmup
        self.delay = min(max(math.ceil(MINUTE / monitor.slice.ms), 2), 100)
        self.slice = monitor.slice
        # Scores of sparse counts vary less than one, yet their tails are those of a variance of one.
        self.least_variance = 0.0 if monitor.measure == "value" else 1.0
        self.models: list[Model] = []
        self.age = 0
        self.wait = max(warmup + 1 - self.delay, _EARLIEST)
        """Slices until the next fit starts. The first takes effect as the warm-up ends."""
        self.job: list[Floats] | None = None  # the input of the fit under way, so that a restart can repeat it
        self.outlook: Outlook | None = None  # the rest of that input
        self.due = 0
        self.failures = 0
        self.failed = False
        self._future: Future[Preparation] | None = None

    def tick(self, streams: int) -> Preparation | None:
        """A slice has passed. Returns the outcome of a fit that takes effect with it."""
        if streams > len(self.models):
            if self.age > self.warmup:
                self.wait = min(self.wait, max(_NEW_STREAM_WAIT, self.delay))
            self.models += [Model()] * (streams - len(self.models))
        self.age += 1
        self.wait -= 1
        self._submit()
        return self._finish() if self.age >= self.due else None

    def start(self, scores: Floats, points: Floats, outlook: Outlook) -> None:
        """Fit often while the model is young, and seldom later."""
        longest = max(min(max(self.age // 4, 500), 4000), DAY // self.slice.ms)
        if self.settings.refit_every:
            longest = self.settings.refit_every.slices(self.slice)
        self.wait = max(min(2 * self.age, longest), self.delay)
        if _enough(scores).any():
            self.job, self.outlook, self.due = [scores, points], outlook, self.age + self.delay
            self._submit()

    def fit_now(self, scores: Floats, points: Floats) -> Preparation | None:
        """For a single analysis, which has no later slice to wait for."""
        if _enough(scores).any():
            self.job, self.due = [scores, points], self.age
            self._submit()
        return self._finish()

    def state(self) -> dict[str, Any]:
        return super().state() | {"models": [asdict(model) for model in self.models]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.models = [Model(**(model | {"slopes": tuple(model["slopes"])})) for model in state["models"]]

    def _finish(self) -> Preparation | None:
        """Wait for the fit under way, or run it here. If it fails, the models stay as they are."""
        if self.job is None:
            return None
        ready = None
        try:
            ready = self._future.result() if self._future else self._task()()
        except CancelledError:
            raise
        except Exception:
            self.failures, self.failed = self.failures + 1, True
        else:
            self.failed = False
            self.models[: len(ready.models)] = ready.models
        self.job = self.outlook = self._future = None
        return ready

    def _submit(self) -> None:
        if self.job and self.executor and not self._future:
            self._future = self.executor.submit(self._task())

    def _task(self) -> Callable[[], Preparation]:
        assert self.job
        scores, points = self.job
        fit = partial(fit_streams, scores, points, self.settings.kernel, self.settings.mean, self.least_variance)
        young = self.due < _YOUTH * self.warmup
        return partial(_fit_and_prepare, fit, list(self.models), young, points, self.outlook)
