"""Polling for a state. The deadlines only end a failing test; no test asserts a speed."""

import time


def eventually(check, seconds=30):
    """Calls `check` until it stops raising AssertionError, and returns None or something true."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = check()
            assert result is None or result, "the condition never came true"
            return result
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def settles_on(read, expected, seconds=30):
    def check():
        assert (found := read()) == expected, f"{found!r} is not {expected!r}"

    eventually(check, seconds)
