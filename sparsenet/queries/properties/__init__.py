"""Properties in the PRISM language, of any model or matrix."""
