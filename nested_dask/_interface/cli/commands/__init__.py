"""One module for each command, named after it.

A module defines ``command``, a Click command that returns its exit status. ``--help`` imports
them all, so each imports what is heavy inside its function.
"""
