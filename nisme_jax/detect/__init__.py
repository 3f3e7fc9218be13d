"""What one attack-free pass shows: GLR tests, outliers, freezes, misfit, and their clean limits."""
