"""Followed files and pipes give each record once, through rotation and restarts."""

import os
import shutil
from queue import Queue

import pytest

from streamscan.runtime.files.pipe import PipeReader
from streamscan.runtime.files.source import FileSource
from streamscan.runtime.files.tail import FileTail
from streamscan.state import pack, unpack
from tests.feeds import settings_of

HEADER = b"time,count\n"


def rows(begin, end):
    return b"".join(b"2020-01-01,%d\n" % number for number in range(begin, end))


class Follower:
    def __init__(self, path):
        self.path, self.source = path, None
        self.counts, self.letters, self.lost = [], [], False

    def content(self):
        return FileTail(self.path)

    async def restart(self):
        position = self.source and unpack(pack(self.source.position()))
        if self.source:
            await self.source.close()
        self.source = FileSource(settings_of(file=str(self.path)), self.content(), "feed")
        await self.source.open(position)

    async def drain(self):
        for _ in range(10):
            if (reading := await self.source.read(False, set())) is None:
                break
            self.last, self.lost = reading, self.lost or bool(reading.lost)
            for arrival in reading.arrivals.values():
                self.counts += arrival.batch.count.tolist()
                self.letters += arrival.rejected
        return self.counts


@pytest.fixture
async def follower(tmp_path):
    following = Follower(tmp_path / "feed.csv")
    following.path.write_bytes(HEADER + rows(0, 5))
    await following.restart()
    await following.drain()
    yield following
    await following.source.close()


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def rename(path, number):
    older = path.rename(f"{path}.{number}")
    os.utime(older, (number, number))
    path.write_bytes(HEADER)


def copy_and_truncate(path, number):
    os.utime(shutil.copy(path, f"{path}.{number}"), (number, number))
    path.write_bytes(HEADER)


async def test_a_line_counts_only_once_it_is_complete(follower):
    append(follower.path, b"2020-01-01,1")
    assert await follower.drain() == [*range(5)]
    await follower.restart()
    append(follower.path, b"23\n")
    assert await follower.drain() == [*range(5), 123]


@pytest.mark.parametrize("down", [False, True], ids=["running", "down"])
@pytest.mark.parametrize("rotate", [rename, copy_and_truncate])
async def test_two_rotations_lose_nothing(follower, rotate, down):
    append(follower.path, rows(5, 10).rstrip())
    rotate(follower.path, 1)
    append(follower.path, rows(10, 20))
    rotate(follower.path, 2)
    append(follower.path, rows(20, 30))
    if down:
        await follower.restart()
    assert await follower.drain() == [*range(30)]
    assert not follower.lost and not follower.letters and follower.last.drained


@pytest.mark.parametrize("ending", [b"", b"2020-01-01,x"], ids=["whole", "unfinished"])
async def test_a_rotated_file_without_a_header_keeps_the_old_one(follower, ending):
    append(follower.path, ending)
    for number, text in enumerate([rows(5, 7), rows(7, 9)], 1):
        copy_and_truncate(follower.path, number)
        follower.path.write_bytes(text)
        await follower.drain()
    await follower.restart()
    append(follower.path, b"2020-01-01,many\n")
    assert await follower.drain() == [*range(9)]
    assert (follower.letters[-1].place["line"], follower.letters[-1].content) == (3, b"2020-01-01,many")


async def test_a_rotated_file_may_have_another_header(follower):
    rename(follower.path, 1)
    follower.path.write_bytes(b"time,spare,count\n2020-01-01,99,5\n")
    assert await follower.drain() == [*range(6)] and not follower.letters


@pytest.mark.parametrize("rotate", [rename, copy_and_truncate])
async def test_a_file_rotated_before_its_first_reading_is_read_but_older_ones_are_not(tmp_path, rotate):
    follower = Follower(tmp_path / "feed.csv")
    follower.path.write_bytes(HEADER + rows(90, 99))
    rotate(follower.path, 1)
    await follower.restart()
    append(follower.path, rows(0, 5))
    rotate(follower.path, 2)
    append(follower.path, rows(5, 9))
    await follower.restart()
    assert await follower.drain() == [*range(9)]
    await follower.source.close()


async def test_the_old_file_is_followed_until_its_writer_moves_on(follower):
    older = follower.path.rename(f"{follower.path}.1")
    follower.path.touch()
    await follower.drain()
    append(older, rows(5, 7))
    append(follower.path, HEADER + rows(7, 9))
    assert await follower.drain() == [*range(9)]


async def test_a_longer_copy_put_in_its_place_is_read_on(follower):
    (copy := follower.path.with_name("export")).write_bytes(HEADER + rows(0, 9))
    copy.replace(follower.path)
    assert await follower.drain() == [*range(9)] and not follower.lost


async def test_truncation_without_a_copy_is_reported(follower, caplog):
    follower.path.write_bytes(HEADER + rows(50, 60))
    assert await follower.drain() == [*range(5), *range(50, 60)]
    assert follower.lost and "no copy was found" in caplog.text


async def test_a_missing_file_is_not_silence(follower):
    follower.path.unlink()
    await follower.drain()
    assert not follower.last.drained


async def test_a_dead_letter_has_the_bytes_and_the_line(follower):
    append(follower.path, rows(5, 3000) + b"2020-01-01,ma")
    await follower.drain()
    await follower.restart()
    append(follower.path, b'ny\r\n"two\nlines",1\n' + rows(0, 1))
    await follower.drain()
    found = [(letter.place["line"], letter.content) for letter in follower.letters]
    assert found == [(3002, b"2020-01-01,many"), (3003, b'"two\nlines",1')]


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        ("time,location\n2020-01-13,Москва\n".encode("cp1251"), {}, "`format.encoding`"),
        (b"time,count\n43843,1\n", {}, "`format.time_unit`"),
        (b'{"time": "2020-01-13"}\n', {"fields": {"location": "hots"}}, "has the field 'hots'"),
        (HEADER + rows(0, 3), {}, None),
    ],
)
async def test_a_guess_about_a_live_feed_is_told(tmp_path, text, keys, note):
    (path := tmp_path / "feed").write_bytes(text)
    source = FileSource(settings_of(file=str(path), **keys), FileTail(path), "feed")
    notes = (await source.read(False, set())).notes
    await source.close()
    assert [note in told for told in notes] == ([True] if note else [])


class PipeFollower(Follower):
    async def pour(self, data, step):
        self.blocks = [data[start : start + step] for start in range(0, len(data), step)]
        await self.restart()
        for block in (*self.blocks, b""):
            self.queue.put(block)
            await self.drain()
        return self.counts

    def content(self):
        self.queue = Queue()
        return PipeReader(self.queue)


@pytest.mark.parametrize("step", [30, 1000])
@pytest.mark.parametrize(
    ("again", "lost"),
    [(HEADER + rows(0, 9), False), (HEADER + rows(5, 9), True), (rows(5, 9), True)],
    ids=["sent again", "goes on", "goes on without a header"],
)
async def test_a_pipe_after_a_restart(again, lost, step):
    follower = PipeFollower("-")
    await follower.pour(HEADER + rows(0, 5), step)
    assert await follower.pour(again, step) == [*range(9)]
    assert follower.lost == lost
