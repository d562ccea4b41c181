"""What follows from a posterior: hidden states, forecasts, residuals and plots."""
