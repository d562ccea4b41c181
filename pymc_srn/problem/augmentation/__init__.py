"""Add the species and the rates that turn a study into a plain network, which any solver takes."""
