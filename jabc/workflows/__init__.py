"""What is built from many runs: model choice, calibration, and batches of data sets."""
