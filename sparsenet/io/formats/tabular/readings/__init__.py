"""The readings of a table, and the choice between them.

A table raises three questions: its shape (`shapes`), the roles of a list's columns (`roles`), and
whether a row or a column of a matrix is a state (`margins`). Each module lists the answers that
the cells allow and scores them on one scale. Only `evidence.settle` chooses.
"""
