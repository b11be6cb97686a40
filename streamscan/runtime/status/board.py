"""Where the daemon's parts post how they are doing, for the probes, /metrics and the live page."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from streamscan.monitor.core import Status
from streamscan.runtime.live.ports import Key
from streamscan.web.recorder import Recorder


@dataclass(frozen=True)
class LaneReport:
    number: int
    newest: int | None
    lag: int | None
    idle: bool
    holds_time: bool


@dataclass(frozen=True)
class ShardReport:
    recorder: Recorder
    status: Status
    time: int | None
    lanes: list[LaneReport]


class Post:
    """One part's place on the board. It is ready from its first beat."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.last_beat = clock()
        self.ready = False
        self.report: ShardReport | None = None
        self.computing_since: float | None = None

    def beat(self, ready: bool = True) -> None:
        self.last_beat, self.ready = self._clock(), ready

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Marks work that waits for no other service."""
        self.computing_since = self._clock()
        try:
            yield
        finally:
            self.computing_since = None


class Board:
    def __init__(self, stalled_after: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.stalled_after = stalled_after
        self._clock = clock
        self._posts: dict[Key | str, Post] = {}

    @contextmanager
    def posted(self, owner: Key | str) -> Iterator[Post]:
        """Shards are keyed by `Key`, and other parts by a name."""
        self._posts[owner] = Post(self._clock)
        try:
            yield self._posts[owner]
        finally:
            del self._posts[owner]

    def stalled(self) -> list[str]:
        oldest = self._clock() - self.stalled_after
        return [str(owner) for owner, post in self._posts.items() if post.last_beat < oldest]

    def hung(self) -> list[str]:
        """The parts that are stuck inside this process, which a restart might free."""
        oldest = self._clock() - self.stalled_after
        starts = {owner: post.computing_since for owner, post in self._posts.items()}
        return [str(owner) for owner, since in starts.items() if since is not None and since < oldest]

    def unready(self) -> list[str]:
        return [str(owner) for owner, post in self._posts.items() if not post.ready] if self._posts else ["daemon"]

    def reports(self) -> dict[Key, ShardReport]:
        posts = self._posts.items()
        return dict(sorted((key, post.report) for key, post in posts if isinstance(key, Key) and post.report))
