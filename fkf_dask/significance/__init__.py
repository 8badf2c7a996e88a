"""P-values and q-values for the fused score."""
