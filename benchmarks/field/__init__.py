"""Real recordings and an outside simulator, judged after `tune` with no value set by hand."""
