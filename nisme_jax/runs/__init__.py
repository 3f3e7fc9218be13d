"""From files to a folder of results: one trace, a batch, or a batch on a cluster."""
