"""The compiled likelihood of many histograms under a stationary first-order network."""
