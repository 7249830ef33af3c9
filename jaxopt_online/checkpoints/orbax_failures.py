"""Make one `OSError` of a save that fails in Orbax, whose threads would each print a traceback."""

import logging
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = ("absl", "asyncio")
_OF_OUR_SAVE = re.compile(r"save-\d+\.orbax-checkpoint-tmp")
_ERRNO = re.compile(r"os_error_code='(\d+)'")
"""TensorStore raises `ValueError`, with pages of text."""
_WAIT_SECONDS = 10


@contextmanager
def failing_quietly() -> Iterator[None]:
    """Around a save. After a failure the filters stay, since writes under way report later and cannot be awaited."""
    others, outer_hook, is_saving = set(threading.enumerate()), sys.unraisablehook, True

    def should_log(record: logging.LogRecord) -> bool:
        if not record.exc_info:
            return True
        return not (is_saving and record.name == "absl") and not _OF_OUR_SAVE.search(str(record.exc_info[1]))

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        # TensorStore tells an event loop that Orbax has closed. No Python code is then the caller.
        if (
            traceback := unraisable.exc_traceback
        ) is None or traceback.tb_frame.f_code.co_name != "call_soon_threadsafe":
            outer_hook(unraisable)

    sys.unraisablehook = hook
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(should_log)
    try:
        yield
    except (OSError, ValueError) as error:
        for thread in set(threading.enumerate()) - others:
            if type(thread).__module__.startswith("orbax."):  # Their own `join` raises the failure again.
                threading.Thread.join(thread, _WAIT_SECONDS)
        if code := _ERRNO.search(str(error)):
            raise OSError(int(code[1]), os.strerror(int(code[1]))) from None
        raise
    finally:
        is_saving = False
    if sys.unraisablehook is hook:
        sys.unraisablehook = outer_hook
    for name in _LOGGERS:
        logging.getLogger(name).removeFilter(should_log)
