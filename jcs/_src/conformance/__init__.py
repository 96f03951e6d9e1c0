"""What decoders and operators promise, as checks that users can run too."""
