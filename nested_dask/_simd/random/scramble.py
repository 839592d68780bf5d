"""Randomises one coordinate of a net: a digital shift, then a hashed nested (Owen) scramble.

A word x holds the digits backwards, so in a sum or a product each digit changes only those after
it, which is what a nested scramble asks. With random words s and b, and a random odd a,

    y = a (x XOR s) + b    modulo 2^32.

Two points that share their first digits still do, the next digits still differ, and all later ones
are independent and uniform. That is their joint law under Owen's scramble, so every variance is
exactly Owen's. But like any linear scramble it has rare large errors. The step y XOR 2 y^2 keeps
the law of each pair, and makes the errors close to normal.

An aligned run of 2^j Sobol' points is the first 2^j XOR a constant, which s absorbs. So all such
runs have exactly the same law.
"""

from dataclasses import dataclass
from typing import Self

from nested_dask._simd.ir import Value, intrinsic
from nested_dask._simd.maths.arithmetic import mul_add

_GOLDEN_STEP = 0x9E3779B97F4A7C15 - 2**64


def random_word(seed: Value, index: Value) -> Value:
    """Return word ``index``, from 0, of the SplitMix64 generator with this seed."""
    x = seed + (index + 1) * _GOLDEN_STEP
    x = (x ^ (x >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    x = (x ^ (x >> 27)) * (0x94D049BB133111EB - 2**64)
    return x ^ (x >> 31)


@dataclass(frozen=True)
class Scramble:
    """The words s, a and b: one of each, or one for each lane."""

    shift: Value
    factor: Value
    offset: Value

    @classmethod
    def from_key(cls, key: Value) -> Self:
        words = (key, (key >> 32) | 1, random_word(key, key.like(0)))
        return cls(*(word.cast("trunc", "i32") for word in words))

    def signed_tails(self, points: Value, stratified: Value) -> Value:
        """Return randomised points as `to_normals` takes them: uniform on 63 bits, and never 0.

        Unless ``stratified``, every digit is mixed with every other, and they are ordinary draws.
        """
        code = points.code
        product = (points ^ self.shift) * self.factor
        linear = product + self.offset
        word = code.variable(linear ^ (linear * (linear + linear)))
        with code.when(~stratified):
            word.set(_avalanche(word.get()))
        leading = intrinsic("bitreverse", word.get()).cast("sitofp", "double")
        # The offset makes the product independent of the leading digits, so it can follow them.
        trailing = ((product >> 1) | 1).cast("sitofp", "double")
        return mul_add(trailing, 2.0**-31, leading)


def _avalanche(x: Value) -> Value:
    """MurmurHash3's last step, in which each bit flips every bit with a chance of about a half."""
    x = (x ^ (x >> 16)) * (0x85EBCA6B - 2**32)
    x = (x ^ (x >> 13)) * (0xC2B2AE35 - 2**32)
    return x ^ (x >> 16)
