import pytest
from old_site import Site


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for node in list(site.nodes):
        site.stop(node)
