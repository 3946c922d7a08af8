"""The ranks and threads of a computation, with its launcher, its signals and its memory."""
