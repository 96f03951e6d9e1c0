"""Measurement matrices and bases."""

from jcs._src.operators.base import Operator as Operator
from jcs._src.operators.hadamard import hadamard_rows as hadamard_rows
from jcs._src.operators.hadamard import srht as srht
from jcs._src.operators.random import gaussian as gaussian
from jcs._src.operators.random import rademacher as rademacher
from jcs._src.operators.stored import as_operator as as_operator
