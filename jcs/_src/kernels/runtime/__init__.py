"""What chooses, compiles and runs the operations."""
