"""The batch self-organising map."""
