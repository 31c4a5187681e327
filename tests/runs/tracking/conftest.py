import pytest


@pytest.fixture
def source(cli, toy):
    return [*toy.save("data"), "epochs=4", "trainer.checkpoint_seconds=0"]
