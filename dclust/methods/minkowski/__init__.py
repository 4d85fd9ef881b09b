"""K-Means under weighted L_r distances."""
