import pytest

from tests.studies.support import study


@pytest.fixture(scope="session")
def whole():
    """The study in memory, in one batch a point."""
    return study()
