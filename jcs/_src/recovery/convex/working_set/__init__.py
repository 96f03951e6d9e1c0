"""Working sets in plain JAX, for any ℓ1 problem, operator and device."""
