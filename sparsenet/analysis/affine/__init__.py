"""Exact moments, losses and limits of affine models, which need no states."""
