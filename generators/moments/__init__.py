"""The moment equations of a model whose rates are affine."""
