"""Files: configs, traces and results."""
