"""`learn` and `estimate` on public recordings, with no equations and one set of defaults."""
