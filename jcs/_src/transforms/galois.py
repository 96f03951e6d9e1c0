"""Finite fields, as far as the explicit matrices need them."""

import functools
import math
from dataclasses import dataclass


def is_prime(p: int) -> bool:
    return p > 1 and all(p % q for q in range(2, math.isqrt(p) + 1))


@dataclass(frozen=True)
class BinaryField:
    """GF(2^degree). Bit i of an element is its coefficient of αⁱ, for a root α of `modulus`."""

    degree: int
    modulus: int

    def multiply(self, a: int, b: int) -> int:
        product = 0
        for bit in reversed(range(b.bit_length())):
            product = (product << 1) ^ (a if b >> bit & 1 else 0)
            product ^= self.modulus if product >> self.degree else 0
        return product

    def power(self, a: int, exponent: int) -> int:
        result = 1
        for bit in reversed(range(exponent.bit_length())):
            result = self.multiply(self.multiply(result, result), a if exponent >> bit & 1 else 1)
        return result

    def trace(self, z: int) -> int:
        """The sum of z^(2^j) over j below the degree, which is 0 or 1."""
        total = 0
        for _ in range(self.degree):
            total, z = total ^ z, self.multiply(z, z)
        return total


@functools.cache
def binary_field(degree: int) -> BinaryField:
    """The field whose modulus is the least primitive polynomial: α has order 2^degree − 1."""
    order = 2**degree - 1
    small = [d for d in range(1, math.isqrt(order) + 1) if order % d == 0]
    divisors = {*small, *(order // d for d in small)}
    fields = (BinaryField(degree, modulus) for modulus in range(order + 2, 2 * order + 2, 2))
    return next(F for F in fields if all((F.power(2, d) == 1) == (d == order) for d in divisors))
