"""Reading and writing files: text, other tools' formats, atomic output and checkpoints."""
