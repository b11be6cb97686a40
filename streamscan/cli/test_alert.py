"""`streamscan test-alert`: a made-up incident through each sink."""

from typing import Annotated

import typer

from streamscan.cli.common import ConfigOption, print_results
from streamscan.errors import InputError, RunError


def test_alert(
    config: ConfigOption,
    sinks: Annotated[list[str] | None, typer.Argument(metavar="[SINK]...", help="By default, all of them.")] = None,
) -> None:
    """Send a test alert through each sink. People are really notified."""
    import asyncio

    from streamscan.config.base import suggestion
    from streamscan.config.load import load_config
    from streamscan.runtime.live.service import wall_time
    from streamscan.runtime.sinks.trial import made_up_incident, try_sink
    from streamscan.runtime.status.logs import start_logging

    settings = load_config(config)
    start_logging(settings)
    if not (known := list(settings.named_sinks)):
        raise InputError(f"{config}: it has no `sinks`")
    for name in (name for name in sinks or () if name not in known):
        raise InputError(f"{config}: no sink is named {name!r}{suggestion(name, known)}")
    names = [name for name in known if not sinks or {name, name.partition("/")[0]} & set(sinks)]
    alerts = made_up_incident(wall_time())

    async def try_all() -> list[str | None]:
        return await asyncio.gather(*(try_sink(settings, name, alerts) for name in names))

    causes = dict(zip(names, asyncio.run(try_all()), strict=True))
    rows = [{"sink": name, "delivered": cause is None, "cause": cause} for name, cause in causes.items()]
    print_results(rows, list(rows[0]))
    if failed := [name for name, cause in causes.items() if cause]:
        raise RunError(f"the test alert did not reach {', '.join(failed)}")
