"""`streamscan alerts`: the alerts that have been committed."""

import json
import sys
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import ConfigOption, print_results
from streamscan.cli.run import print_as_they_come, state_file

if TYPE_CHECKING:
    from streamscan.runtime.subscribe import Published


def alerts(
    config: ConfigOption,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing new alerts as they come.")] = False,
) -> None:
    """List or subscribe to the alerts of `run`."""
    import asyncio
    from contextlib import suppress

    from streamscan.config.load import load_config
    from streamscan.runtime.status.logs import start_logging
    from streamscan.runtime.subscribe import subscriptions

    settings = load_config(config)
    start_logging(settings)
    with suppress(KeyboardInterrupt):
        asyncio.run(_show(subscriptions(settings, state_file(config, settings), follow), follow))


async def _show(feeds: list[AsyncIterator[list["Published"]]], follow: bool) -> None:
    from streamscan.runtime.tasks import together

    def show(found: list["Published"]) -> None:
        found.sort(key=lambda item: item.alert.time[:-1])
        if sys.stdout.isatty() and not follow:
            print_results(
                (json.loads(item.json) for item in found), ("time", "status", "monitor", "detector", "summary")
            )
        else:
            print_as_they_come(found)

    async def keep_showing(feed: AsyncIterator[list["Published"]]) -> None:
        async for found in feed:
            show(found)

    show([item for feed in feeds for item in await anext(feed)])
    await together(map(keep_showing, feeds))
