"""The paths that leave a truncation before a passage ends, and the errors that they cause."""
