"""The likelihood and the noise as PyTensor graphs."""
