"""Compiled loops: arrays in, arrays out. They hold no lock and allocate nothing."""
