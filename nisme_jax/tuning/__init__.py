"""Fitting the noise and the parameters to recordings: the losses, the search and the checks."""
