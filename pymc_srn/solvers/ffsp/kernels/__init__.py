"""The compiled passes of the FFSP."""
