"""What every decoder is made of, and what runs it."""
