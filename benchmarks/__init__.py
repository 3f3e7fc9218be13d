"""The NumPy reference, the peers, and the scripts that measure speed and accuracy."""
