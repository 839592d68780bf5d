LONGEST = ("test_slurm.py", "test_kubernetes.py", "test_chaos.py", "test_portability.py")


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that none of them runs on alone at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST)
