"""Markovian projection, conditional (CMP) and unconditional (UMP)."""
