"""Work that is done in a child process."""

import errno
import os
import signal

import numpy as np
import psutil
import pytest

from sparsenet.core.parallel.forking import in_child

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_a_result_larger_than_a_pipe_comes_back_and_the_child_is_gone():
    child, numbers = in_child(lambda: (os.getpid(), np.arange(10**6)))
    assert child != os.getpid()
    assert not psutil.pid_exists(child)
    np.testing.assert_array_equal(numbers, np.arange(10**6))


def test_an_error_comes_back():
    with pytest.raises(ZeroDivisionError):
        in_child(lambda: 1 / 0)


def test_a_child_that_the_system_kills_is_out_of_memory():
    with pytest.raises(MemoryError):
        in_child(lambda: os.kill(os.getpid(), signal.SIGKILL))


def test_with_no_process_to_spare_the_work_is_done_here(monkeypatch):
    def refuse():
        raise OSError(errno.EAGAIN, "too many processes")

    monkeypatch.setattr(os, "fork", refuse)
    assert in_child(os.getpid) == os.getpid()
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
