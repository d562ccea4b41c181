"""Independent fits along one dimension of a model, as ``by=`` asks for them."""
