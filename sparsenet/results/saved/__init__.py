"""From a saved .json or .npz file back to a result."""
