import pytest

import demandzoo as dz


@pytest.fixture(scope="session")
def many():
    return dz.simulate("many-markets")


@pytest.fixture(scope="session")
def many_fit(many):
    return dz.fit(many.model)
