"""What runs beside what. The first entry of a race is ours; the others are its peers."""

from benchmarks.measure import Runner, design, ours

RACES: dict[str, dict[str, Runner]] = {
    "tokyo": {
        "auto": ours(design("tokyo"), draws=5000),
        "gibbs": ours(design("tokyo"), sampler="gibbs", draws=1000, thin=50),
    },
}
