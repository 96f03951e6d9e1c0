"""The checks that every decoder and operator of jcs must pass, for you to run on your own."""

from jcs._src.conformance.decoders import check_decoder
from jcs._src.conformance.operators import check_operator

__all__ = ["check_decoder", "check_operator"]
