"""Writers for `export`: a matrix, the files that describe its states, and its rewards."""
