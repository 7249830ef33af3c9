import signal
from concurrent.futures import ThreadPoolExecutor
from signal import SIGINT, SIGTERM, raise_signal

import pytest

from jaxopt_online.core.interrupts import Interrupted, deferring_signals


@pytest.fixture(autouse=True)
def heard():
    """Handlers of our own, since a background job starts with Ctrl-C ignored. Every test must put them back."""
    heard = []

    def note(number, frame):
        heard.append(number)

    before = {number: signal.signal(number, note) for number in (SIGINT, SIGTERM)}
    yield heard
    assert [signal.signal(number, handler) for number, handler in before.items()] == [note, note]


def happenings(*numbers):
    """How many of the signals were put off, and which was raised in the end."""
    put_off = 0
    try:
        with deferring_signals() as signals:
            signals.raise_if_pending()
            for number in numbers:
                raise_signal(number)
                put_off += signals.is_pending
    except Interrupted as stop:
        return put_off, stop.signal
    return put_off, None


def test_one_signal_waits_for_the_end_of_the_block_and_a_second_does_not(heard):
    assert happenings() == (0, None)
    assert happenings(SIGINT) == (1, SIGINT)
    assert happenings(SIGTERM) == (1, SIGTERM)
    assert happenings(SIGINT, SIGINT, SIGINT) == (1, SIGINT)
    assert happenings(SIGINT, SIGTERM) == (1, SIGTERM)
    assert not heard


def test_the_echo_of_a_sigterm_is_no_second_signal(monkeypatch):
    assert happenings(SIGTERM, SIGTERM) == (2, SIGTERM)
    monkeypatch.setattr("jaxopt_online.core.interrupts._ECHO_SECONDS", 0)
    assert happenings(SIGTERM, SIGTERM) == (1, SIGTERM)


def test_an_inner_block_knows_what_the_outer_one_heard():
    def nest():
        with deferring_signals():
            raise_signal(SIGTERM)
            with deferring_signals() as inner:
                inner.raise_if_pending("all is saved")

    with pytest.raises(KeyboardInterrupt, match="stopped by SIGTERM; all is saved"):
        nest()


def test_an_ignored_signal_stays_ignored():
    before = signal.signal(SIGINT, signal.SIG_IGN)
    assert happenings(SIGINT) == (0, None)
    assert signal.signal(SIGINT, before) == signal.SIG_IGN


def test_off_the_main_thread_nothing_is_put_off(heard):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(happenings, SIGTERM).result() == (0, None)
    assert heard == [SIGTERM]
