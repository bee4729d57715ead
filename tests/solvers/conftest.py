import pytest

from depthmodel.solvers import methods


@pytest.fixture
def unaided(monkeypatch):
    """Take the searches off the list, since a good one would hide a proof that wrongly closes a cone."""
    monkeypatch.setattr(methods, "METHODS", [one for one in methods.METHODS if one.role != "search"])


@pytest.fixture(params=["after a search", "alone"])
def maybe_unaided(request):
    if request.param == "alone":
        request.getfixturevalue("unaided")
