import pytest

from workers.kernels import learners


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    """These tests concern what surrounds the learners, which have tests of their own."""
    monkeypatch.setattr(learners, "STEPS", 40)
    monkeypatch.setattr(learners, "TREES", 10)
