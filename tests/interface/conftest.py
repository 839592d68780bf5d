from execution.fixtures import cli, folder, store  # noqa: F401
