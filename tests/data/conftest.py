def pytest_itemcollected(item):
    """Reading leans on pandas more than anything else does, so all its tests are core tests."""
    item.add_marker("core")
