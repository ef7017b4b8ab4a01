"""Timing that sets compilation apart."""

import threading
import time

import jax


class Stopwatch:
    """Adds a block's time to `seconds[phase]`, and the compiling in it to `seconds["compile"]`.

    Compiling is all that JAX does once for a function: tracing, lowering and running XLA.
    """

    def __init__(self, seconds: dict[str, float], phase: str) -> None:
        self.seconds = seconds
        self.phase = phase
        self.thread = threading.get_ident()
        self.spans: list[tuple[float, float]] = []

    def _heard(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/") and threading.get_ident() == self.thread:
            while self.spans and self.spans[-1][0] >= start_time:  # traces nest
                self.spans.pop()
            self.spans.append((start_time, end_time))

    def __enter__(self) -> None:
        self.began = time.perf_counter()
        jax.monitoring.register_event_time_span_listener(self._heard)

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._heard)
        compiling = sum(end - start for start, end in self.spans)
        self.seconds["compile"] += compiling
        self.seconds[self.phase] += max(time.perf_counter() - self.began - compiling, 0)
