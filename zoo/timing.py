"""Timing that sets compilation apart."""

import time

import jax


class Stopwatch:
    """Adds a block's time to `seconds[phase]`, and the compiling in it to `seconds["compile"]`."""

    def __init__(self, seconds: dict[str, float], phase: str) -> None:
        self.seconds, self.phase, self.compiling = seconds, phase, 0.0

    def _heard(self, event: str, duration_secs: float, **_: object) -> None:
        # Traces nest, so counting them would count the inner ones twice.
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            self.compiling += duration_secs

    def __enter__(self) -> None:
        self.began = time.perf_counter()
        jax.monitoring.register_event_duration_secs_listener(self._heard)

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_duration_listener(self._heard)
        self.seconds["compile"] += self.compiling
        self.seconds[self.phase] += max(time.perf_counter() - self.began - self.compiling, 0)
