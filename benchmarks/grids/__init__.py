"""The default rule on whole grids, with every sensor, generator and line watched."""
