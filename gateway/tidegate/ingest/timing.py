"""Times each batch, and counts what went wrong at its upstream."""

from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic, time
from typing import Final

from tidegate.batch import Outcome
from tidegate.condition import Condition, Fault, State
from tidegate.latency import Histogram, histograms
from tidegate.reasons import BACKEND_PARTIAL, BACKEND_REFUSED, Reason
from tidegate.stats import Series, Stats

_CAUSES: Final = {
    Reason.BACKEND_UNREACHABLE.code: "unreachable",
    Reason.BACKEND_NO_ANSWER.code: "no_answer",
    BACKEND_PARTIAL: "partial",
    BACKEND_REFUSED: "refused",
}
# A backend that refuses with 429 or 5xx is in trouble. Other refusals are about the batch.
_ERROR: Final = "error"
_TROUBLES: Final = {
    "unreachable": "It could not be reached",
    "no_answer": "It did not answer",
    _ERROR: "It answered 429 or 5xx",
}


class Timing:
    """For the batches of one protocol to one upstream."""

    def __init__(self, whole: Histogram, away: Histogram, fail: Callable[[str], None]) -> None:
        self._whole, self._away = whole, away
        self._fail = fail

    def record(self, started: float, sent: float, outcome: Outcome) -> None:
        """`sent` is 0 for a batch that did not leave."""
        now = monotonic()
        self._whole.observe(now - started)
        if sent:
            self._away.observe(now - sent)
            if (code := outcome.code) in _CAUSES:
                self._fail(_cause(code, outcome.status))

    def attempt(self, sent: float, code: str | None, status: int) -> None:
        """A spool's try at the upstream, of which the batch's sender hears nothing."""
        self._away.observe(monotonic() - sent)
        if code in _CAUSES:
            self._fail(_cause(code, status))


def _cause(code: str, status: int) -> str:
    troubled = code == BACKEND_REFUSED and (status == 429 or status > 499)
    return _ERROR if troubled else _CAUSES[code]


class Timings:
    def __init__(self, stats: Stats) -> None:
        self._whole = histograms(stats, Series.REQUEST_SECONDS)
        self._away = histograms(stats, Series.UPSTREAM_SECONDS)
        self._failures = stats.counter(Series.UPSTREAM_FAILURES)
        # By upstream: its last trouble, and how many batches it had been sent by then.
        self._troubles: dict[str, tuple[Fault, int]] = {}
        stats.describe(self._conditions)

    def of(self, protocol: str, upstream: str) -> Timing:
        # Prometheus sees no increase in a counter that first appears above 0.
        for cause in (*_CAUSES.values(), _ERROR):
            self._failures[upstream, cause] += 0
        return Timing(self._whole[protocol,], self._away[upstream,], partial(self._fail, upstream))

    def _fail(self, upstream: str, cause: str) -> None:
        self._failures[upstream, cause] += 1
        if cause in _TROUBLES:
            sent = sum(self._away[upstream,].counts)
            self._troubles[upstream] = Fault(time(), _TROUBLES[cause]), sent

    def _conditions(self) -> Iterator[Condition]:
        for upstream, (fault, sent) in self._troubles.items():
            state: State = "failing" if sum(self._away[upstream,].counts) == sent else "running"
            yield Condition("upstream", upstream, state, fault=fault)


# For a route that belongs to no worker, as in the test kit.
UNREPORTED: Final = Timings(Stats()).of("", "")
