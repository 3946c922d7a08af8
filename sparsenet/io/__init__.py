"""Bytes on disk: opening files, tables, formats, atomic output and checkpoints."""
