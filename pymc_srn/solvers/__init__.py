"""The methods that give the likelihood of one block of hidden species."""
