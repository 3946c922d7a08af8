"""The command line. A command calls one function of the library, and prints a table or JSON."""

from sparsenet.cli.run import main

__all__ = ["main"]
