from tests.network.conftest import own_labs

__all__ = ["own_labs"]
