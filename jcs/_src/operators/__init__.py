"""Measurement matrices and bases."""

from jcs._src.operators.base import Operator as Operator
from jcs._src.operators.bases import dct as dct
from jcs._src.operators.bases import wavelet as wavelet
from jcs._src.operators.diagonal import random_signs as random_signs
from jcs._src.operators.fourier import fourier_rows as fourier_rows
from jcs._src.operators.frames import delsarte_goethals as delsarte_goethals
from jcs._src.operators.hadamard import hadamard_rows as hadamard_rows
from jcs._src.operators.hadamard import srht as srht
from jcs._src.operators.random import gaussian as gaussian
from jcs._src.operators.random import poisson as poisson
from jcs._src.operators.random import rademacher as rademacher
from jcs._src.operators.sparse_columns import devore as devore
from jcs._src.operators.sparse_columns import expander as expander
from jcs._src.operators.sparse_columns import sparse_sign as sparse_sign
from jcs._src.operators.stored import as_operator as as_operator
