"""The derivatives of a model's long-run means by its parameters."""
