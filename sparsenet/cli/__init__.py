"""The command line: options in, one function of the library, a table or JSON out."""

from sparsenet.cli.run import main

__all__ = ["main"]
