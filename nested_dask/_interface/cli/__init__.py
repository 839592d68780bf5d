"""The command line. Each command returns its exit status.

``--help`` imports every command, so each imports what is heavy inside its function.
"""
