import pytest
from lab import Lab


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as made:
        yield made


def pytest_addoption(parser):
    parser.addoption("--screenshot", metavar="FILE", help="save a picture of the status page")
