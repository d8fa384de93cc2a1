"""Second derivatives with nothing to compile."""

import numpy as np
from numpy import cos, exp, log, pi, sin


class Jet:
    """A number with its gradient and Hessian, in NumPy."""

    def __init__(self, value, slope, bend):
        self.value, self.slope, self.bend = value, slope, bend

    def through(self, value, first, second):
        bend = first * self.bend + second * np.outer(self.slope, self.slope)
        return Jet(value, first * self.slope, bend)

    def __add__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.slope, self.bend)
        return Jet(self.value + other.value, self.slope + other.slope, self.bend + other.bend)

    def __mul__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.slope * other, self.bend * other)
        cross = np.outer(self.slope, other.slope)
        slope = self.value * other.slope + other.value * self.slope
        bend = self.value * other.bend + other.value * self.bend + cross + cross.T
        return Jet(self.value * other.value, slope, bend)

    def __pow__(self, p):
        x = self.value
        return self.through(x**p, p * x ** (p - 1), p * (p - 1) * x ** (p - 2))

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * other**-1

    def __rtruediv__(self, other):
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__

    def sin(self):
        return self.through(sin(self.value), cos(self.value), -sin(self.value))

    def cos(self):
        return (self + pi / 2).sin()

    def exp(self):
        return self.through(*[exp(self.value)] * 3)

    def log(self):
        return self.through(log(self.value), 1 / self.value, -1 / self.value**2)

    def sqrt(self):
        return self**0.5
