"""`streamscan evaluate`."""

from dataclasses import asdict
from typing import Annotated

import typer

from streamscan.cli.common import ConfigOption, FeedArgument, print_results, say
from streamscan.cli.topics import FromTopicOption, monitors_with_sources

_COLUMNS = (
    "monitor",
    "detector",
    "planted",
    "trials",
    "power",
    "delay_seconds",
    "overlap",
    "incidents",
    "incidents_allowed",
)


def evaluate(
    config: ConfigOption,
    feed: FeedArgument = None,
    trials: Annotated[int, typer.Option(min=1, max=10_000, help="Incidents to plant, of each shape.")] = 20,
    increase: Annotated[float, typer.Option(min=1.01, max=1000, help="The size of a planted rise, as a factor.")] = 2.0,
    from_topic: FromTopicOption = False,
) -> None:
    """Plant incidents in your own history, and measure each detector."""
    from streamscan.runtime.replay import Replay
    from streamscan.studies.evaluate.trials import Evaluation

    results = []
    for settings, source in monitors_with_sources(config, feed, from_topic, {}):
        replay = Replay(settings, source)
        monitor = replay.monitor
        evaluations = [Evaluation(monitor, runner, replay.feed.last, trials, increase) for runner in monitor.runners]
        for _ in replay.alerts():
            pass
        for line in replay.summary():
            say(line)
        results += [asdict(result) for evaluation in evaluations for result in evaluation.results()]
    print_results(results, _COLUMNS)
