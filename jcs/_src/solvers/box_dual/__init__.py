"""The problem behind every support vector machine, whose dual is a quadratic over a box."""
