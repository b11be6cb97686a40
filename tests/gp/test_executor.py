import os
import subprocess
import sys
import time
from concurrent.futures import CancelledError

import psutil
import pytest

from streamscan.errors import RunError
from streamscan.runtime.fitting import fit_executor


def test_jobs_run_in_another_process_which_is_replaced_when_it_dies():
    with fit_executor() as executor:
        first = executor.submit(os.getpid).result()
        assert first != os.getpid()
        psutil.Process(first).kill()
        assert executor.submit(os.getpid).result() not in (first, os.getpid())
        assert (executor.fits, executor.failures) == (2, 0)


def test_failures_are_raised_logged_and_counted(caplog):
    with fit_executor() as executor:
        with pytest.raises(RunError, match="invalid literal"):
            executor.submit(int, "x").result()
        with pytest.raises(RunError, match="died with status 3"):
            executor.submit(os._exit, 3).result()
        assert executor.submit(int, "4").result() == 4
    assert (executor.fits, executor.failures) == (3, 2)
    assert caplog.text.count("the previous model stays") == 2


def test_shutdown_abandons_a_running_fit():
    with fit_executor() as executor:
        executor.submit(os.getpid).result()
        endless = executor.submit(time.sleep, 3600)
    with pytest.raises(CancelledError):
        endless.result()
    assert executor.failures == 0


def test_a_busy_worker_dies_with_its_parent():
    script = (
        "import os, time; from streamscan.runtime.fitting import fit_executor; pool = fit_executor();"
        "print(pool.submit(os.getpid).result(), flush=True); pool.submit(time.sleep, 100).result()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        parent.communicate(timeout=30)  # the output ends only when the worker, which shares it, has gone
