import functools

import pytest

import demandzoo as dz
from benchmarks.villages import villages


@pytest.fixture(scope="session")
def village_fit():
    """Fits 800 households with one fault, under the options given."""

    @functools.cache
    def fit(kind, **options):
        return dz.fit(villages(kind, 800, 0).model(**options), chains=2)

    return fit
