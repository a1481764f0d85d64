"""A file or a folder for each estimator, on top of the Monte Carlo machinery in `sampling`."""
